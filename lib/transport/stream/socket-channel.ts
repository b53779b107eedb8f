import type { ByteBuf } from '../../buffer';
import type {
  Address,
  Channel,
  ChannelFuture,
  ChannelOptions,
  ChannelPromise,
  StreamOptions,
} from '../../channel';
import type { Settings } from '../../channel/channel';
import { CONNECTED, publish } from '../../channel/diagnostics';
import { endHandlersOutput } from '../../channel/end-output';
import { ClosedChannelError, UnsupportedMessageError } from '../../channel/errors';
import { ChannelInputShutdownEvent } from '../../channel/events';
import { STREAM_RULES } from '../../channel/options';
import { IllegalStateError, toError } from '../../common/errors';
import type { Rule } from '../../common/options';
import { parseAddress, type Resolved, toPlain } from '../address/addresses';
import { toBuffer } from '../buffer-write';
import { Connector } from './connector';
import { Counter } from '../counters';
import { EAGAIN, systemError } from '../errors';
import { MAX_READS, MAX_WRITE_ATTEMPTS, NativeChannel } from '../native-channel';
import { FIRST_READ_SIZE, nextReadSize } from '../epoll/read-size';
import { settingsOf } from '../settings';
import type { Socket } from '../epoll/socket';
import { batch, readAlone, writeAlone } from '../epoll/stream-batch';
import { credit, gather, StreamWrite } from './stream-write';
import { native, Poll } from '../epoll/tables';

/** Where the connections that belong to no listener count. Nobody reads it. */
const UNCOUNTED = new Float64Array(Counter.Count);

/** @internal */
export function streamSettings(options: StreamOptions, owner = 'SocketChannel'): Settings {
  const defaults = { noDelay: true, allowHalfOpen: false, connectTimeout: 30_000 };
  return settingsOf(owner, options, STREAM_RULES, defaults);
}

/** What a listener makes a channel of. @internal */
export interface Accepted {
  readonly listener: Channel & { readonly counters: Float64Array };
  readonly settings: Settings;
  readonly socket: Socket;
  readonly peer: Resolved;
}

/**
 * A TCP connection, or a Unix stream socket if its address is a path. It reads `ByteBuf`s, and
 * writes a `ByteBuf` without a copy, or a copy of a `Uint8Array` or a string.
 */
export class SocketChannel extends NativeChannel {
  private readonly counters: Float64Array;
  private connector: Connector | undefined = undefined;
  private readSize = FIRST_READ_SIZE;
  /** The buffer of a read that the batch has made, and that read's count or -errno. */
  private readAhead: ByteBuf | undefined = undefined;
  private readAheadResult = 0;
  private hasInputEnded = false;
  /** Whether the next flush may wait for the batch. Only one from `channelReadComplete` does. */
  private mayJoinFlush = false;
  private isFlushWaiting = false;
  /** What the last system call was given and what it returned, until that has been credited. */
  private offeredWrites = 0;
  private offeredBytes = 0;
  private writeResult = 0;
  /** Exists once `shutdownOutput` has been called, and is done once the end has been sent. */
  private shutdown: ChannelPromise | undefined = undefined;
  private shutdownError: ClosedChannelError | undefined = undefined;

  constructor(options?: StreamOptions);
  /** @internal */
  constructor(options: undefined, accepted: Accepted);
  constructor(options: StreamOptions = {}, accepted?: Accepted) {
    super(accepted?.settings ?? streamSettings(options), accepted?.listener);
    this.counters = accepted?.listener.counters ?? UNCOUNTED;
    if (accepted === undefined) return;
    this.adopt(accepted.socket);
    this.remote = toPlain(accepted.peer);
    this.counters[Counter.Connections]++;
  }

  /** Whether the peer has finished sending, and all that it sent has been read. */
  get isInputShutdown(): boolean {
    return (this.layer?.isInputShutdown ?? this.hasInputEnded) || !this.isOpen;
  }

  get isOutputShutdown(): boolean {
    return (this.layer?.isOutputShutdown ?? this.shutdown !== undefined) || !this.isOpen;
  }

  /**
   * Flushes, sends all that has been written, and then the end of the stream. Later writes fail.
   * Reading goes on, and the channel closes when the peer has finished too.
   */
  shutdownOutput(): ChannelFuture {
    if (this.isActive && !this.isOutputShutdown) endHandlersOutput(this.pipeline);
    return this.layer?.shutdownOutput() ?? this.shutdownTransport();
  }

  /** @internal */
  override shutdownTransport(): ChannelFuture {
    if (this.shutdown === undefined && this.isActive) this.flush();
    if (this.shutdown !== undefined) return this.shutdown;
    if (!this.isActive) {
      const unconnected = new IllegalStateError('The channel is not connected');
      return this.newPromise().setFailure(this.isOpen ? unconnected : this.closedChannelError());
    }
    const shutdown = (this.shutdown = this.newPromise());
    this.writes.seal();
    // A handler may have kept the flush to itself.
    this.flushQueued();
    this.endOutputIfSent();
    return shutdown;
  }

  /** @internal */
  protected get optionRules(): Readonly<Record<string, Rule>> {
    return STREAM_RULES;
  }

  /** @internal */
  protected get isStream(): boolean {
    return true;
  }

  /** @internal */
  protected override get configurable(): Socket | undefined {
    return this.socket ?? this.connector?.socket;
  }

  /** @internal */
  protected override readOption(name: keyof ChannelOptions): unknown {
    // As a default it would cost each connection a system call.
    return super.readOption(name) ?? (name === 'keepAlive' ? false : undefined);
  }

  // Opening and closing.

  /** Starts a connection that a listener has accepted. @internal */
  start(): void {
    if (this.isOpen) publish(CONNECTED, this);
    if (this.isOpen) this.activate();
  }

  /** Each attempt to connect needs a socket of its own, so this only notes the address. @internal */
  doBind(address: Address, promise: ChannelPromise): void {
    if (!this.isOpen) throw this.closedChannelError();
    if (this.socket !== undefined || this.connector !== undefined) {
      throw new IllegalStateError('A stream can be bound only before it connects');
    }
    parseAddress(address, '::');
    this.connectFrom = address;
    promise.trySuccess();
  }

  /** @internal */
  doConnect(address: Address, promise: ChannelPromise): void {
    this.begin(promise, true);
    this.attempt(() => {
      const connector = (this.connector = new Connector(this, (outcome) => {
        this.connector = undefined;
        if (Array.isArray(outcome)) this.connected(...outcome);
        else this.closeNow(outcome);
      }));
      try {
        connector.start(address, this.connectFrom, this.settings.connectTimeout!);
      } catch (error) {
        this.connector = undefined;
        throw error;
      }
    });
  }

  private connected(socket: Socket, peer: Resolved): void {
    this.adopt(socket);
    this.remote = toPlain(socket.peerAddress() ?? peer);
    publish(CONNECTED, this);
    if (this.isOpen) this.succeed();
  }

  /** @internal */
  protected override doClose(): void {
    if (this.parent !== undefined) this.counters[Counter.Connections]--;
    this.connector?.cancel();
    this.readAhead?.release();
    this.readAhead = undefined;
    super.doClose();
  }

  /** @internal */
  override closeNow(cause?: Error, promise?: ChannelPromise): void {
    this.resumeFlush();
    super.closeNow(cause, promise);
    if (this.shutdown?.isDone === false) {
      this.shutdown.tryFailure(cause ?? this.closedChannelError());
    }
  }

  /** A stream cannot go on with a piece missing. @internal */
  override onOverflow(error: Error): void {
    this.closeNow(error);
  }

  // Reading.

  /** @internal */
  protected override get wantsInput(): boolean {
    return this.reads.mayStart && !this.hasInputEnded;
  }

  /** @internal */
  protected override get holdsInput(): boolean {
    return this.readAhead !== undefined;
  }

  /** @internal */
  joinBatch(events: number): void {
    if (!(events & Poll.In) || !this.wantsInput || this.readAhead !== undefined) return;
    try {
      batch.addRead(this, this.socket!.fd, (this.readAhead = this.newReadBuffer()));
    } catch {
      // There is no memory. The channel tries again in its turn, and can report it then.
    }
  }

  /** @internal */
  onReadAhead(result: number): void {
    this.readAheadResult = result;
  }

  private newReadBuffer(): ByteBuf {
    return this.alloc.ioBuffer(this.readSize, 'a read from a stream');
  }

  /** @internal */
  protected readInput(): void {
    const { pipeline } = this;
    let reads = 0;
    let result: number;
    let size: number;
    do {
      let buffer = this.readAhead;
      result = this.readAheadResult;
      this.readAhead = undefined;
      if (buffer === undefined) {
        try {
          buffer = this.newReadBuffer();
        } catch (error) {
          pipeline.fireChannelReadComplete();
          return this.abort(error);
        }
        result = readAlone(this.socket!.fd, buffer);
      }
      if (result <= 0) {
        buffer.release();
        break;
      }
      if (reads === 0) this.reads.isRequested = false;
      // An index from the wire must not reach what another connection has left in the rest.
      buffer.storage.truncate((buffer.writer = result));
      this.readSize = nextReadSize((size = this.readSize), result);
      this.counters[Counter.ReceivedBytes] += result;
      pipeline.fireChannelRead(buffer);
    } while (++reads < MAX_READS && result === size && this.reads.mayContinue);

    if (result === EAGAIN && reads === 0) return;
    this.mayJoinFlush = batch.isOpen;
    pipeline.fireChannelReadComplete();
    this.mayJoinFlush = false;
    if (result > 0 || result === EAGAIN) return;
    this.endInput(result === 0 ? undefined : systemError(result, 'read'));
  }

  private endInput(error: Error | undefined): void {
    this.hasInputEnded = true;
    if (error !== undefined) this.report(error);
    const staysOpen = this.layer ? error === undefined : this.settings.allowHalfOpen;
    if (!staysOpen) {
      // shutdownOutput has promised to send what is queued, and closes when it has.
      if (error !== undefined || this.shutdown?.isDone !== false) this.closeNow(error);
      return;
    }
    if (this.isOpen) this.pipeline.fireUserEventTriggered(ChannelInputShutdownEvent.INSTANCE);
    if (this.shutdown?.isDone && !this.layer) this.closeNow(error);
  }

  // Writing.

  /** @internal */
  protected prepareWrite(message: unknown, promise: ChannelPromise): StreamWrite {
    if (this.shutdown !== undefined) {
      throw (this.shutdownError ??= new ClosedChannelError('The output has been shut down'));
    }
    let content: ByteBuf | undefined;
    try {
      content = toBuffer(message, this.alloc);
    } catch (error) {
      // There is no memory for the copy.
      this.onOverflow(toError(error));
      throw error;
    }
    if (content === undefined) {
      throw new UnsupportedMessageError(message, 'a ByteBuf, Uint8Array or string');
    }
    const length = content.writer - content.reader;
    return new StreamWrite(content, content.checkReadable(length), length, promise, 0, 0);
  }

  /** Leaves every write that might fail to `enqueue`. @internal */
  override tryEnqueuePrefixed(
    prefix: number,
    size: number,
    payload: ByteBuf,
    promise: ChannelPromise,
  ): boolean {
    const { reader } = payload;
    const position = payload.base + reader;
    const length = payload.writer - reader;
    if (position + length > payload.storage.limit) return false;
    if (this.shutdown !== undefined || !this.isOpen) return false;
    this.writes.add(new StreamWrite(payload, position, size + length, promise, prefix, size));
    return true;
  }

  /** @internal */
  protected doFlush(): void {
    this.isFlushWaiting = this.mayJoinFlush && this.canSend && this.writes.isWritable;
    this.mayJoinFlush = false;
    if (this.isFlushWaiting) return batch.addFlush(this, this.writes.flushed);

    for (let attempts = 0; this.canSend; attempts++) {
      if (attempts === MAX_WRITE_ATTEMPTS) return this.awaitRoom();
      if (this.offeredWrites === 0) {
        try {
          this.offer();
        } catch (error) {
          return this.closeNow(toError(error));
        }
        this.writeResult = this.offeredBytes === 0 ? 0 : writeAlone(this.socket!.fd);
      }
      const { offeredWrites, offeredBytes, writeResult: sent } = this;
      this.offeredWrites = 0;
      if (sent < 0 && sent !== EAGAIN) return this.closeNow(systemError(sent, 'write'));
      if (sent >= 0) {
        this.counters[Counter.SentBytes] += sent;
        credit(this.writes, offeredWrites, sent);
      }
      if (sent < offeredBytes) return this.awaitRoom();
    }
    this.endOutputIfSent();
  }

  private offer(): void {
    const { first, flushed } = this.writes;
    this.offeredBytes = gather(first as StreamWrite, flushed);
    this.offeredWrites = flushed;
  }

  /** @internal */
  offerFlush(): number {
    if (!this.isFlushWaiting || this.offeredWrites > 0) return -1;
    try {
      this.offer();
      return this.socket!.fd;
    } catch {
      // resumeFlush meets the same error, where handlers may run.
      return -1;
    }
  }

  /** @internal */
  onWrittenAhead(result: number): void {
    this.writeResult = result;
  }

  /** Also for whatever would stop a flush that waits for the batch from being sent. @internal */
  resumeFlush(): void {
    if (this.isFlushWaiting) this.sendFlushed();
  }

  /** @internal */
  override deregisterNow(promise: ChannelPromise): void {
    this.resumeFlush();
    super.deregisterNow(promise);
  }

  private endOutputIfSent(): void {
    const { shutdown, socket } = this;
    if (shutdown === undefined || shutdown.isDone || this.writes.count > 0 || !socket) return;
    const result = native.shutDownOutput(socket.fd);
    if (result < 0) return this.closeNow(systemError(result, 'shutdown'));
    shutdown.trySuccess();
    if (this.hasInputEnded && !this.layer) this.closeNow();
  }
}
