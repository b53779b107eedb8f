import { type ByteBuf, OutOfMemoryError } from '../../buffer';
import { releaseIfLive } from '../../buffer/internal';
import {
  type Address,
  type ChannelOptions,
  type ChannelPromise,
  FileRegion,
  type PeerCredentials,
  type SocketAddress,
  type TcpInfo,
  UnsupportedMessageError,
} from '../../channel';
import {
  type ChannelCore,
  CONNECTED,
  publish,
  type SendGroup,
  type transports,
} from '../../channel/internal';
import { IllegalStateError, now, toError, UnsupportedOperationError } from '../../common';
import { parseAddress } from '../address';
import type { Accepted, StreamSocket } from '../backend/backend';
import { backend } from '../backend/current';
import { Counter } from '../counters';
import type { Description } from '../sharing/inherited';
import { MAX_READS, MAX_WRITE_ATTEMPTS, SocketTransport } from '../socket-transport';
import { needsCopy, StreamWrite, toBuffer } from '../backend/writes';
import { Connector } from './connector';
import { completeWrites } from './complete-writes';
import { FileWrite, writesBeforeFile } from '../backend/file-write';
import { removeConnections, type ConnectionCount } from './connection-limit';

/** Counters for the connections that belong to no listener. They are never read. */
const UNCOUNTED = new Float64Array(Counter.Count);

/**
 * The channel yields after two consecutive reads whose handlers took more than this many
 * milliseconds. A single slow read may only be a garbage collection.
 */
const SLOW_READ = 1;

/** A connection's transport. How its two directions end is up to the channel's `Shutdown`. */
export class StreamTransport
  extends SocketTransport<StreamSocket>
  implements transports.StreamTransport
{
  /** The server's shared count, if this connection is included in it. */
  connectionCount: ConnectionCount | undefined = undefined;
  private connector: Connector | undefined = undefined;
  private isInRead = false;
  /** How many of the queued writes are files. */
  private files = 0;

  constructor(core: ChannelCore) {
    super(core, UNCOUNTED);
  }

  protected override get configurable(): StreamSocket | undefined {
    return this.socket ?? this.connector?.socket;
  }

  override getOption(name: keyof ChannelOptions): unknown {
    // Not among the default settings, because applying it would cost each connection a system call.
    if (name === 'keepAlive') return this.core.settings.keepAlive ?? false;
    return super.getOption(name);
  }

  // Opening and closing.

  /** Adopts an accepted connection. Passing `local` saves a system call. */
  accept(accepted: Accepted, local: SocketAddress | undefined, counters: Float64Array): void {
    const socket = (this.socket = accepted.open(this));
    this.counters = counters;
    counters[Counter.Connections]++;
    this.remote = accepted.peer;
    this.adopt(socket, local ?? socket.localAddress());
  }

  /** Starts a connection that has been accepted, or has connected. */
  start(): void {
    if (this.core.isOpen) publish(CONNECTED, this.core.channel);
    this.succeed();
  }

  /** Each attempt to connect needs a socket of its own, so this only notes the address. */
  bind(address: Address, promise: ChannelPromise): void {
    if (!this.core.isOpen) throw this.core.closedError;
    if (this.socket !== undefined || this.connector !== undefined) {
      throw new IllegalStateError('A stream can be bound only before it connects');
    }
    parseAddress(address, '::');
    this.connectFrom = address;
    promise.trySuccess();
  }

  connect(address: Address, promise: ChannelPromise): void {
    this.begin(promise, true);
    if (this.withInherited(address, 'connection', (socket) => this.inherit(socket))) return;
    this.attempt(() => {
      const connector = (this.connector = new Connector(this, this.lookup, (outcome) => {
        this.connector = undefined;
        if (!Array.isArray(outcome)) return this.core.close(outcome);
        const [socket, peer] = outcome;
        this.adopt(socket, socket.localAddress());
        this.remote = socket.peerAddress() ?? peer;
        this.start();
      }));
      try {
        connector.start(address, this.connectFrom, this.core.settings.connectTimeout!);
      } catch (error) {
        this.connector = undefined;
        throw error;
      }
    });
  }

  private inherit(description: Description): void {
    if (this.connectFrom !== undefined) {
      throw new IllegalStateError('An inherited connection cannot be given a localAddress');
    }
    const socket = backend.adopter.connection(this, description);
    this.adopt(socket, socket.localAddress());
    this.remote = socket.peerAddress();
    this.start();
  }

  override close(): void {
    this.counters[Counter.Connections]--;
    if (this.connectionCount !== undefined) removeConnections(this.connectionCount, 1);
    this.connector?.cancel();
    if (this.core.wasReset && this.local?.family !== 'Unix') this.socket?.reset();
    super.close();
  }

  tcpInfo(): TcpInfo {
    return this.connected('tcpInfo', 'TCP').tcpInfo();
  }

  peerCredentials(): PeerCredentials {
    return this.connected('peerCredentials', 'Unix').peerCredentials();
  }

  /** The socket, for a `method` that only one kind of connection has. */
  private connected(method: string, kind: 'TCP' | 'Unix'): StreamSocket {
    if (!this.core.isOpen) throw this.core.closedError;
    if (this.socket === undefined) throw new IllegalStateError('The channel is not connected');
    if ((this.local?.family === 'Unix') === (kind === 'Unix')) return this.socket;
    throw new UnsupportedOperationError(`Only a ${kind} connection has ${method}()`);
  }

  closeOutput(): Error | undefined {
    return this.socket!.closeOutput();
  }

  unacknowledgedBytes(): number | undefined {
    return this.socket === undefined ? 0 : this.socket.unacknowledgedBytes();
  }

  get hasPeerFinished(): boolean {
    return this.socket?.inputEnd !== undefined;
  }

  /** Whether a write is partly sent. An unsent file counts, as a header may have announced it. */
  get isInsideWrite(): boolean {
    const first = this.core.output.first as StreamWrite | FileWrite;
    if (first instanceof FileWrite) return first.sent < first.message.length;
    return this.socket?.isBusy === true || (first.sent > 0 && first.sent < first.length);
  }

  // Reading.

  override get wantsInput(): boolean {
    return this.core.input.mayStart && this.socket!.inputEnd === undefined;
  }

  protected override get holdsInput(): boolean {
    return this.socket?.holdsInput === true;
  }

  onReadable(): void {
    const { core } = this;
    const { input, pipeline } = core;
    const socket = this.socket!;
    let hasDelivered = false;
    this.isInRead = true;
    input.turn.begin();
    for (let reads = 0, slowReads = 0; reads < MAX_READS && slowReads < 2; reads++) {
      let buffer: ByteBuf | undefined;
      try {
        buffer = socket.read();
      } catch (error) {
        pipeline.fireChannelReadComplete();
        return this.onFailure(error);
      }
      if (buffer === undefined) break;
      this.counters[Counter.ReceivedBytes] += buffer.writer;
      const start = socket.mayHaveMore ? now() : undefined;
      if (core.shutdownIfAny?.discardsInput() === true) {
        buffer.release();
      } else {
        if (!hasDelivered) input.isRequested = false;
        hasDelivered = true;
        pipeline.fireChannelRead(buffer);
      }
      if (start === undefined || !input.mayContinue) break;
      slowReads = now() - start > SLOW_READ ? slowReads + 1 : 0;
    }

    const end = socket.inputEnd;
    const isEndDue = end !== undefined && core.shutdownIfAny?.discardsInputEnd(end.cause) !== true;
    if (hasDelivered || isEndDue) pipeline.fireChannelReadComplete();
    this.isInRead = false;
    if (!isEndDue || !core.isOpen) return;
    // If a write has consumed the reset's error, the read looks like a clean end.
    pipeline.fireChannelInputClosed(core.shutdownIfAny?.failure ?? end.cause);
  }

  // Writing.

  prepareWrite(message: unknown, promise: ChannelPromise): StreamWrite | FileWrite {
    let content: ByteBuf | undefined;
    try {
      content = toBuffer(message, this.core);
    } catch (error) {
      if (error instanceof OutOfMemoryError) this.writeRefused(error);
      throw error;
    }
    if (content === undefined) return this.prepareFile(message, promise);
    const length = content.writer - content.reader;
    return new StreamWrite(content, content.checkReadable(length), length, promise, 0, 0);
  }

  private prepareFile(message: unknown, promise: ChannelPromise): FileWrite {
    if (!(message instanceof FileRegion)) {
      throw new UnsupportedMessageError(message, 'a ByteBuf, Uint8Array or string');
    }
    const write = new FileWrite(message, promise, this.core.settings.maxPendingBytes);
    this.files++;
    return write;
  }

  preparePrefixed(
    prefix: number,
    size: number,
    payload: ByteBuf,
    promise: ChannelPromise,
  ): StreamWrite | undefined {
    const { reader } = payload;
    const position = payload.base + reader;
    const length = payload.writer - reader;
    if (position + length > payload.storage.limit || needsCopy(payload, this.core))
      return undefined;
    return new StreamWrite(payload, position, size + length, promise, prefix, size);
  }

  /** Resets the connection, because a stream cannot continue with bytes missing. */
  writeRefused(error: Error): void {
    this.core.reset(error);
  }

  /** Whether there are flushed writes, and the socket can accept a send. */
  private get canSend(): boolean {
    const { core } = this;
    if (core.output.flushed === 0 || !core.isServed) return false;
    return !this.socket!.isBusy && core.shutdownIfAny?.canSend !== false;
  }

  /** How many writes the next send may gather. It is 0 if a file comes first. */
  private get gatherable(): number {
    const { output } = this.core;
    return this.files === 0 ? output.flushed : writesBeforeFile(output);
  }

  offer(): SendGroup | undefined {
    const count = this.canSend ? this.gatherable : 0;
    if (count === 0) return undefined;
    return this.socket!.offer?.(this.core.output.first as StreamWrite, count);
  }

  send(): void {
    const { core } = this;
    const { output } = core;
    for (let attempts = 0; this.canSend; attempts++) {
      if (attempts === MAX_WRITE_ATTEMPTS) return this.socket!.yieldTurn();
      const count = this.gatherable;
      const { first } = output;
      let sent: number | Error;
      try {
        sent =
          count > 0
            ? this.socket!.write(first as StreamWrite, count)
            : this.socket!.writeFile((first as FileWrite).message, (first as FileWrite).sent);
      } catch (error) {
        if (count > 0 || (first as FileWrite).sent > 0) return core.close(toError(error));
        this.failFile(first as FileWrite, toError(error));
        continue;
      }
      if (typeof sent !== 'number') return core.shutdown.failOutput(sent, this.isInRead);
      this.counters[Counter.SentBytes] += sent;
      output.sent += sent;
      if (sent > 0) core.shutdownIfAny?.noteProgress();
      if (count > 0) completeWrites(output, count, sent);
      else this.advanceFile(first as FileWrite, sent);
    }
  }

  /** Fails a file of which nothing was sent. The stream can continue without it. */
  private failFile(write: FileWrite, error: Error): void {
    this.files--;
    releaseIfLive(write.message);
    // Notify listeners now, so that they can close the stream before the next write is sent.
    write.promise.tryFailure(error);
    this.core.output.finish(error);
  }

  private advanceFile(write: FileWrite, sent: number): void {
    if (!write.advance(sent)) return;
    this.files--;
    releaseIfLive(write.message);
    this.core.output.finish();
  }
}
