import { IllegalStateError, Queue } from '../common';
import { HttpError } from './errors';
import type { HttpHeaders } from './headers';

/** While this many bytes wait for the reader, the connection is not read. */
const HIGH_WATER_MARK = 64 * 1024;
/** What a waiting piece counts for beside its bytes, so that tiny pieces have a bound too. */
const PER_PIECE = 256;

/** What a body needs of its connection. */
export interface BodyOwner {
  readonly maxBodySize: number;
  /** A reader has begun, has made room or has left. It may deliver more of the body at once. */
  noteDemand(): void;
}

/** The bytes of a request's body, between the parser and the program. Each piece is a copy. */
export class RequestBody {
  /** Whether the program has begun to read. */
  isWanted = false;
  /** Whether the last byte has arrived. */
  isComplete = false;
  trailers: HttpHeaders | undefined = undefined;
  /** Once it is set, what arrives is dropped. An error's stack is costly, so it is made on demand. */
  private failure: (() => Error) | undefined = undefined;
  private readonly pieces = new Queue<Buffer>();
  private weight = 0;
  private wake: (() => void) | undefined = undefined;

  constructor(
    private readonly owner: BodyOwner,
    /** The `Content-Length`, or less than 0 if there is none. */
    private readonly length: number,
  ) {}

  get isFull(): boolean {
    return this.weight >= HIGH_WATER_MARK;
  }

  /** Whether a reader has begun, and has not left. */
  get isBeingRead(): boolean {
    return this.isWanted && this.failure === undefined;
  }

  push(piece: Buffer): void {
    if (this.failure !== undefined) return;
    this.pieces.push(piece);
    this.weight += piece.length + PER_PIECE;
    this.wake?.();
  }

  complete(trailers: HttpHeaders | undefined): void {
    this.isComplete = true;
    this.trailers = trailers;
    this.wake?.();
  }

  /** Drops what waits and what is yet to come. A reader gets the error. */
  fail(failure: () => Error): void {
    this.failure ??= failure;
    while (this.pieces.length > 0) this.pieces.shift();
    this.weight = 0;
    this.wake?.();
  }

  /** For a reader that leaves before the end. */
  cancel(): void {
    this.fail(() => new IllegalStateError('The reading of the body has been given up'));
    this.owner.noteDemand();
  }

  /** Throws a 413 if `size` bytes, or the stated length, are too many to be read whole. */
  checkWhole(size: number): void {
    const limit = this.owner.maxBodySize;
    if (Math.max(size, this.length) <= limit) return;
    const error = new HttpError(413, `The body is longer than the limit of ${limit} bytes`);
    this.fail(() => error);
    this.owner.noteDemand();
    throw error;
  }

  /** The next piece, or `undefined` at the end. Only one call may be pending. */
  async read(): Promise<Buffer | undefined> {
    if (!this.isWanted) {
      this.isWanted = true;
      if (!this.isComplete) this.owner.noteDemand();
    }
    while (this.pieces.length === 0) {
      if (this.failure !== undefined) throw this.failure();
      if (this.isComplete) return undefined;
      await new Promise<void>((resolve) => (this.wake = resolve));
    }
    const { isFull } = this;
    const piece = this.pieces.shift()!;
    this.weight -= piece.length + PER_PIECE;
    if (isFull && !this.isFull) this.owner.noteDemand();
    return piece;
  }

  /** The whole body, if that has arrived as one piece that `readWhole` would accept. */
  takeIfArrived(): Buffer | undefined {
    const { pieces } = this;
    if (!this.isComplete || pieces.length !== 1 || this.isFull) return undefined;
    return pieces.peek()!.length <= this.owner.maxBodySize ? pieces.shift() : undefined;
  }

  /** Reads to the end. The pieces are joined as they come, since each costs more than its bytes. */
  async readWhole(): Promise<Buffer> {
    this.checkWhole(0);
    let whole = (await this.read()) ?? Buffer.alloc(0);
    let size = whole.length;
    this.checkWhole(size);
    while (size !== this.length) {
      const piece = await this.read();
      if (piece === undefined) break;
      const needed = size + piece.length;
      this.checkWhole(needed);
      const limit = this.length < 0 ? this.owner.maxBodySize : this.length;
      if (needed > whole.length) whole = Buffer.concat([whole], Math.min(2 * needed, limit));
      size += piece.copy(whole, size);
    }
    return size === whole.length ? whole : whole.subarray(0, size);
  }
}
