import type { ByteBuf } from '../../buffer';
import {
  type Address,
  type ChannelPromise,
  DatagramPacket,
  UnsupportedMessageError,
} from '../../channel';
import { IllegalStateError } from '../../common';
import { choose, HostName, IpAddress, parseAddress, SharedLookups } from '../address';
import { Counter } from '../counters';
import { MAX_WRITE_ATTEMPTS } from '../socket-transport';
import { DatagramWrite, keepable, releaseWritten, toBuffer } from '../backend/writes';
import type { DatagramTransport } from './datagram-transport';

/** Turns messages into datagrams with their addresses, and sends those that are flushed. */
export class DatagramOutbox {
  private lookups: SharedLookups | undefined = undefined;

  constructor(private readonly transport: DatagramTransport) {}

  prepare(message: unknown, promise: ChannelPromise): DatagramWrite {
    const { core, isOnWildcard } = this.transport;
    if (!(message instanceof DatagramPacket)) {
      const content = toBuffer(message, core);
      if (content !== undefined) return new DatagramWrite(content, promise);
      const accepted = 'a DatagramPacket, or when connected a ByteBuf, Uint8Array or string';
      throw new UnsupportedMessageError(message, accepted);
    }
    const { content, recipient, sender } = message as DatagramPacket<Address | undefined>;
    // Do everything that can throw before the content is replaced by a copy.
    const target =
      recipient === undefined || recipient instanceof IpAddress
        ? recipient
        : parseAddress(recipient);
    const source =
      isOnWildcard && sender !== undefined && target instanceof IpAddress
        ? this.sourceOf(sender, target)
        : undefined;
    if (target instanceof HostName) return this.prepareForName(target, content, promise);
    const write = new DatagramWrite(keepable(content, core), promise);
    write.recipient = target;
    write.source = source;
    return write;
  }

  /** The source address to send from. A forwarded packet's sender is a peer, and is ignored. */
  private sourceOf(sender: Address, recipient: IpAddress): IpAddress | undefined {
    if (sender.port !== (this.transport.own as IpAddress).port) return undefined;
    const source = sender instanceof IpAddress ? sender : parseAddress(sender);
    const fits =
      source instanceof IpAddress && !source.isPeer && source.family === recipient.family;
    return fits ? source : undefined;
  }

  /** Queues a datagram whose recipient needs a lookup. Later writes wait, to keep the order. */
  private prepareForName(name: HostName, content: ByteBuf, promise: ChannelPromise): DatagramWrite {
    const { transport } = this;
    const { core } = transport;
    const write = new DatagramWrite(content, promise);
    const addresses = (this.lookups ??= new SharedLookups(transport.lookup)).resolve(name);
    write.obstacle = 'lookup';
    const finish = (obstacle: Error | undefined): void => {
      write.obstacle = obstacle;
      // Deferred, so that all the writes that waited for this lookup are sent in one batch.
      if (write === core.output.first) core.defer(() => core.output.send());
    };
    addresses.then((found) => {
      write.recipient = choose(found, transport.preferredFamily).withPort(name.port);
      finish(undefined);
    }, finish);
    return write;
  }

  send(): void {
    const { core } = this.transport;
    const { output } = core;
    const socket = this.transport.socket!;
    for (let attempts = 0; output.flushed > 0 && core.isServed && !socket.isBusy; attempts++) {
      if (attempts === MAX_WRITE_ATTEMPTS) return socket.yieldTurn();
      const first = output.first as DatagramWrite;
      if (first.obstacle === 'lookup') return;
      const result = first.obstacle ?? this.lackOfPeer(first) ?? socket.send(first, output.flushed);
      if (typeof result === 'number') this.completeFirst(result);
      else this.failFirst(result);
    }
  }

  private lackOfPeer({ recipient }: DatagramWrite): Error | undefined {
    if (recipient !== undefined || this.transport.remoteAddress !== undefined) return undefined;
    return new IllegalStateError('The datagram has no recipient, and the channel is not connected');
  }

  private completeFirst(count: number): void {
    const { counters, core } = this.transport;
    for (let i = 0; i < count; i++) {
      const write = core.output.first as DatagramWrite;
      counters[Counter.Sent]++;
      counters[Counter.SentBytes] += write.length;
      releaseWritten(write);
      core.output.finish();
    }
  }

  private failFirst(error: Error): void {
    const { counters, core } = this.transport;
    counters[Counter.SendErrors]++;
    releaseWritten(core.output.first as DatagramWrite);
    core.output.finish(error);
  }
}
