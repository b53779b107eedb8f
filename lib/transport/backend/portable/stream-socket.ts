import type { Socket } from 'node:net';
import type { ByteBuf } from '../../../buffer';
import type { ChannelOptions } from '../../../channel';
import type { OpenRegion } from '../../../channel/internal';
import { now, Queue } from '../../../common';
import type { IpAddress, Resolved } from '../../address';
import type { Done, SocketOwner, StreamSocket } from '../backend';
import type { StreamWrite } from '../writes';
import { fromText, toText, UNKNOWN, UNNAMED } from './addresses';
import { stage } from './copying';
import { reworded, unsupported } from './errors';
import { keepAlive } from './keep-alive';
import { NodeSocket } from './node-socket';

type InputEnd = NonNullable<StreamSocket['inputEnd']>;

const CLEAN_END = { cause: undefined };
/** For this many milliseconds after a write, its bytes are taken to be on their way. */
const DELIVERY_TIME = 10_000;

/** A connection. Node is given one write at a time, and is paused when the owner stops reading. */
export class NodeStream extends NodeSocket implements StreamSocket {
  inputEnd: InputEnd | undefined = undefined;

  private readonly chunks = new Queue<Buffer>();
  /** The end of the input, which is reported after the queued chunks. */
  private comingEnd: InputEnd | undefined = undefined;
  private isFlowing = false;
  /** The length of the write that Node could not send synchronously. */
  private leaving = 0;
  /** The bytes that Node has sent since then, which the next `write` reports to the owner. */
  private left = 0;
  /** How many write callbacks are outstanding. The last belongs to the unfinished write. */
  private callbacks = 0;
  private lastWrite = -Infinity;
  private failure: Error | undefined = undefined;
  private onConnect: Done | undefined = undefined;
  private keepsAlive = false;

  /** For an accepted connection, `listening` is the listener's address. */
  constructor(
    private readonly socket: Socket,
    owner: SocketOwner,
    private readonly listening: Resolved | undefined,
    private readonly peer: Resolved,
  ) {
    super(owner);
    socket.pause();
    socket.on('data', this.onData);
    socket.on('end', () => this.onEnd(CLEAN_END));
    socket.on('error', (error) => this.onError(error));
  }

  dial(peer: Resolved, local: IpAddress | undefined, done: Done): void {
    const { socket } = this;
    this.onConnect = done;
    socket.once('connect', () => this.endDial(undefined));
    if (peer.family === 'Unix') return void socket.connect({ path: peer.path });
    const host = toText(peer, local?.family ?? peer.family);
    socket.connect({ host, port: peer.port, localAddress: local?.host, localPort: local?.port });
  }

  private endDial(error: Error | undefined): void {
    const done = this.onConnect;
    this.onConnect = undefined;
    if (!this.isClosed) this.inScope(() => done!(error));
  }

  localAddress(): Resolved {
    const { socket, listening } = this;
    if (this.peer.family === 'Unix') return listening ?? UNNAMED;
    return fromText(socket.localAddress, socket.localPort) ?? listening ?? UNKNOWN;
  }

  peerAddress(): Resolved | undefined {
    const { socket, peer } = this;
    return peer.family === 'Unix' ? peer : fromText(socket.remoteAddress, socket.remotePort);
  }

  setOption(name: keyof ChannelOptions, { noDelay, keepAlive }: ChannelOptions): void {
    if (this.peer.family === 'Unix') return;
    if (name === 'noDelay') this.socket.setNoDelay(noDelay);
    if (name !== 'keepAlive' || keepAlive === undefined) return;
    const delay = typeof keepAlive === 'object' ? (keepAlive.initialDelay ?? 0) : 0;
    this.socket.setKeepAlive(keepAlive !== false, Math.ceil(delay / 1000) * 1000);
  }

  reference(isReferenced: boolean): void {
    if (isReferenced) this.socket.ref();
    else this.socket.unref();
    if (isReferenced !== this.keepsAlive) keepAlive((this.keepsAlive = isReferenced));
  }

  close(): void {
    if (this.beginClose()) this.socket.destroy();
  }

  reset(): void {
    const { socket } = this;
    if (!this.beginClose() || socket.destroyed) return;
    const reset = (): void => {
      try {
        socket.resetAndDestroy();
      } catch {
        // Some runtimes lack `resetAndDestroy`.
        socket.destroy();
      }
    };
    // libuv refuses a reset during a shutdown, and Node would then leak the descriptor.
    if (socket.writableEnded && !socket.writableFinished) socket.once('finish', reset);
    else reset();
  }

  private beginClose(): boolean {
    if (this.isClosed) return false;
    if (this.keepsAlive) keepAlive((this.keepsAlive = false));
    return (this.isClosed = true);
  }

  tcpInfo(): never {
    throw unsupported('tcpInfo()', 'node:net cannot read TCP_INFO');
  }

  peerCredentials(): never {
    throw unsupported('peerCredentials()', 'node:net cannot read SO_PEERCRED');
  }

  // Reading.

  get holdsInput(): boolean {
    return this.chunks.length > 0 || this.comingEnd !== this.inputEnd;
  }

  get mayHaveMore(): boolean {
    return this.holdsInput;
  }

  updateInterest(): void {
    if (this.isFlowing || this.holdsInput || !this.owner.wantsInput) return;
    this.isFlowing = true;
    this.socket.resume();
  }

  read(): ByteBuf | undefined {
    const chunk = this.chunks.shift();
    if (chunk === undefined) return void (this.inputEnd = this.comingEnd);
    return this.owner.core.allocator
      .ioBuffer(chunk.length, 'a read from a stream')
      .writeBytes(chunk);
  }

  /** Pauses Node only when an unwanted chunk arrives, as reading often resumes before then. */
  private readonly onData = (chunk: Buffer): void => {
    this.chunks.push(chunk);
    this.announceInput();
    if (this.chunks.length === 0 || this.isClosed) return;
    this.isFlowing = false;
    this.socket.pause();
  };

  private onEnd(end: InputEnd): void {
    if (this.comingEnd !== undefined) return;
    this.comingEnd = end;
    this.announceInput();
  }

  /** Node has closed the socket by now, but its read buffer may still hold data. */
  private onError(error: Error): void {
    if (this.onConnect !== undefined) {
      const isOfBind = (error as NodeJS.ErrnoException).syscall === 'bind';
      return this.endDial(isOfBind ? error : reworded(error, 'connect', this.peer));
    }
    const { socket } = this;
    socket.off('data', this.onData);
    for (let chunk; socket.readableLength > 0 && (chunk = socket.read() as Buffer | null);) {
      this.chunks.push(chunk);
    }
    this.onEnd({ cause: this.failure ?? reworded(error, 'read') });
  }

  // Writing.

  get isBusy(): boolean {
    return this.leaving > 0 || this.isYielding;
  }

  write(first: StreamWrite, count: number): number | Error {
    return this.takeOutcome() ?? this.send(stage.gather(first, count));
  }

  writeFile(file: OpenRegion, sent: number): number | Error {
    return this.takeOutcome() ?? this.send(stage.read(file, sent));
  }

  /** The result of an earlier write, if the owner has not received it yet. */
  private takeOutcome(): number | Error | undefined {
    const { socket, left } = this;
    this.left = 0;
    if (left > 0) return left;
    return this.failure !== undefined || socket.errored ? this.fail(socket.errored) : undefined;
  }

  private send(bytes: Buffer): number | Error {
    const { socket } = this;
    if (bytes.length === 0) return 0;
    this.callbacks++;
    this.lastWrite = now();
    socket.write(bytes, this.onWritten);
    if (socket.errored) return this.fail(socket.errored);
    if (socket.writableLength === 0) return bytes.length;
    stage.keep(bytes);
    this.leaving = bytes.length;
    return 0;
  }

  private readonly onWritten = (error?: Error | null): void => {
    if (--this.callbacks > 0 || this.leaving === 0) return;
    // Node reports success for a write that the failure of a read has cut short.
    if (error || this.socket.errored) this.fail(this.socket.errored ?? error);
    else this.left = this.leaving;
    this.leaving = 0;
    this.announceRoom();
  };

  private fail(error: unknown): Error {
    return (this.failure ??= reworded(error, 'write'));
  }

  closeOutput(): Error | undefined {
    const { socket } = this;
    if (socket.errored) return reworded(socket.errored, 'shutdown');
    // Every write has been sent, so there is no need to wait. An earlier close also sends the FIN.
    socket.end();
    return undefined;
  }

  /** Node cannot read the kernel's queue. */
  unacknowledgedBytes(): number | undefined {
    return now() - this.lastWrite < DELIVERY_TIME ? undefined : 0;
  }
}
