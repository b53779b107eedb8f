import { isUint8Array } from 'node:util/types';
import { ByteBuf } from '../../buffer';
import { releaseIfLive } from '../../buffer/internal';
import type { Channel, ChannelHandler, ChannelHandlerContext, DatagramPacket } from '../../channel';
import type { ChannelCore, Settings } from '../../channel/internal';
import { Expiry, InvalidArgumentError, isAsync, userClock } from '../../common';
import type { IpAddress } from '../address';
import { toBuffer } from '../backend/writes';
import { type ChannelInitializer, initialize } from '../bootstrap/initializer';
import { Counter } from '../counters';
import type { DatagramChannel } from '../datagram/datagram-channel';
import type { DatagramTransport } from '../datagram/datagram-transport';
import { UdpSessionChannel } from './session-channel';
import { SessionIndex } from './session-index';
import { type SessionOwner, SessionTransport, type SessionUsage } from './session-transport';

/** What a server decides about its sessions. */
export interface SessionPolicy {
  readonly idleTimeout: number;
  readonly maxSessions: number;
  /** The options that each session starts with. */
  readonly settings: Settings;
  readonly usage: SessionUsage;
  readonly accept: ((packet: DatagramPacket) => unknown) | undefined;
  readonly initializer: ChannelInitializer<UdpSessionChannel>;
  /** Is called as a session closes, and must call no handler. */
  readonly onClose: (session: Channel) => void;
}

/**
 * The only handler of a socket that has sessions. It gives each datagram to its sender's session,
 * and never stops the socket's reading.
 */
export class SessionTable implements ChannelHandler, SessionOwner {
  readonly socket: ChannelCore;
  readonly counters: Float64Array;
  readonly usage: SessionUsage;
  readonly blocked = new Set<SessionTransport>();
  /** Whether newcomers are refused although there is room. */
  isRefusing = false;

  private readonly index = new SessionIndex<SessionTransport>();
  private readonly expiry: Expiry<SessionTransport>;
  /** The clock is read once for each batch of datagrams. */
  private batchTime = 0;
  private isInBatch = false;

  constructor(
    channel: DatagramChannel,
    private readonly policy: SessionPolicy,
  ) {
    this.socket = channel.core;
    this.counters = (channel.core.transport as DatagramTransport).counters;
    this.usage = policy.usage;
    this.expiry = new Expiry(policy.idleTimeout, (session) => this.expire(session));
    channel.closeFuture.listen(() => {
      this.expiry.cancel();
      for (const { core } of this.expiry.all()) core.close(this.socket.closeCause);
    });
  }

  channelRead(ctx: ChannelHandlerContext, packet: DatagramPacket): void {
    if (!this.isInBatch) this.batchTime = userClock.now();
    this.isInBatch = true;
    const session =
      this.index.find(packet.sender as IpAddress, packet.recipient as IpAddress) ??
      this.admit(ctx, packet);
    if (session === undefined) return;
    if (session.core.isOpen) this.expiry.touch(session, this.batchTime);
    // eslint-disable-next-line @typescript-eslint/unbound-method -- It is called on the session.
    session.core.scope.runInAsyncScope(session.receive, session, packet.content);
  }

  channelReadComplete(): void {
    this.isInBatch = false;
  }

  /** Blocked sessions take turns: one that fills the socket's queue again goes to the back. */
  channelWritabilityChanged(): void {
    for (const session of this.blocked) {
      if (!this.socket.output.isWritable) return;
      this.blocked.delete(session);
      session.core.scope.runInAsyncScope(() => session.core.output.send());
    }
  }

  // Newcomers.

  /** Returns a session for the packet's sender. Otherwise it releases the packet. */
  private admit(ctx: ChannelHandlerContext, packet: DatagramPacket): SessionTransport | undefined {
    const hasRoom = !this.isRefusing && this.usage.sessions < this.policy.maxSessions;
    const verdict = hasRoom && this.ask(ctx, packet);
    if (verdict === true && this.socket.isOpen) return this.open(packet);
    const reply = verdict instanceof ByteBuf ? verdict : undefined;
    // A reply that is the packet's content, or a view of it, takes over the packet's reference.
    if (reply !== packet.content && !reply?.isViewOf(packet.content)) releaseIfLive(packet);
    // Strangers must not be able to fill the queue of a socket that cannot send.
    if (reply !== undefined && this.socket.output.isWritable) {
      this.counters[Counter.Challenged]++;
      ctx.writeAndFlush(packet.reply(reply));
    } else {
      this.counters[Counter.Refused]++;
      releaseIfLive(reply);
    }
    return undefined;
  }

  /** Calls `accept`. If that fails, the error is reported and the answer is no. */
  private ask(ctx: ChannelHandlerContext, packet: DatagramPacket): boolean | ByteBuf {
    const { accept } = this.policy;
    if (accept === undefined) return true;
    const { content } = packet;
    const { readerIndex, writerIndex } = content;
    try {
      const verdict = ctx.callIsolated(accept, packet, undefined);
      // The session gets the whole datagram, however much of it `accept` has read.
      if (verdict === true) content.setIndex(readerIndex, writerIndex).checkReadable(0);
      if (typeof verdict === 'boolean' || verdict instanceof ByteBuf) return verdict;
      if (typeof verdict === 'string' || isUint8Array(verdict)) {
        return toBuffer(verdict, this.socket)!;
      }
      // The error below explains the cause better than the promise's rejection would.
      if (isAsync(verdict)) verdict.then(undefined, () => {});
      const expected = 'true, false or bytes to send back, and not a promise or a packet';
      const error = new InvalidArgumentError('The result of accept()', expected, verdict);
      releaseIfLive(verdict);
      throw error;
    } catch (error) {
      ctx.fireExceptionCaught(error);
      return false;
    }
  }

  private open({ sender, recipient }: DatagramPacket): SessionTransport {
    const { counters, policy } = this;
    const channel = new UdpSessionChannel(
      policy.settings,
      (core) => new SessionTransport(core, this, sender as IpAddress, recipient as IpAddress),
      this.socket.channel,
    );
    const session = channel.core.transport as SessionTransport;
    this.index.add(session);
    this.expiry.touch(session, this.batchTime);
    this.usage.sessions++;
    counters[Counter.Connections]++;
    counters[Counter.Accepted]++;
    try {
      const pending = initialize(channel, policy.initializer);
      if (pending === undefined) session.start();
      pending?.then(
        () => session.start(),
        (error) => session.fail(error),
      );
    } catch (error) {
      session.fail(error);
    }
    return session;
  }

  // The end of a session.

  private expire({ core }: SessionTransport): void {
    // The sender may be silent because it waits for the reply to a slow call.
    if (core.work.calls > 0) return;
    if (core.isActive && (core.isEnding || core.isClosing)) return;
    this.counters[Counter.Expired]++;
    const { channel, output, work } = core;
    const isUnfinished = output.pending + work.expectedInputs > 0 || work.hasWrites;
    core.scope.runInAsyncScope(() => {
      // An end that has nothing to wait for would only leave more to the garbage collector, and an
      // initializer that is still running would hold it up.
      if (isUnfinished && core.isActive) channel.end({ waitForReads: false });
      else channel.close();
    });
  }

  remove(session: SessionTransport): void {
    this.index.delete(session);
    this.expiry.delete(session);
    this.blocked.delete(session);
    this.usage.sessions--;
    this.counters[Counter.Connections]--;
    this.policy.onClose(session.core.channel);
  }
}
