import { type ChannelPromise, FileRegion } from '../../channel';
import { OpenRegion } from '../../channel/internal';
import { type BodyReader, discardBody, type Pulled, readBody } from '../../common';

/** The state of one body, from reaching the front of the queue until its last chunk is sent. */
export class Transfer {
  /** Whether a chunk has been written. After that, a failure leaves the stream incomplete. */
  hasBegun = false;
  /** Whether a request for a chunk is outstanding. */
  isPulling = false;
  /** Whether no more chunks are wanted: the body has ended, or has been given up. */
  isOver = false;
  isCancelled = false;
  /** How many chunks have been written and not sent. */
  unsent = 0;

  /** A chunk may itself be a body, which is then read first. The innermost is last. */
  private readonly readers: BodyReader[] = [];
  private sent = 0;
  private total = -1;

  constructor(
    readonly body: AsyncIterable<unknown>,
    readonly promise: ChannelPromise,
    /** The most bytes to read from a region at once. */
    private readonly maxChunk: number,
  ) {}

  get isOpen(): boolean {
    return this.readers.length > 0;
  }

  /** Resolves to the next chunk of the innermost body. */
  async next(): Promise<Pulled> {
    if (!this.isOpen) this.enter(this.body);
    const { done, value } = await this.readers.at(-1)!.next();
    return { done, value };
  }

  enter(body: AsyncIterable<unknown>): void {
    this.readers.push(readBody(body instanceof FileRegion ? this.read(body) : body));
  }

  /** Returns to the enclosing body, after the innermost body has ended. */
  leave(): void {
    this.readers.pop();
    if (!this.isOpen) this.isOver = true;
  }

  /** Frees every body that has not ended. */
  cancel(): void {
    this.isCancelled = true;
    if (this.isOver) return;
    this.isOver = true;
    if (!this.isOpen) discardBody(this.body);
    while (this.isOpen) this.readers.pop()!.cancel();
  }

  advance(bytes: number): void {
    this.sent += bytes;
    if (!this.promise.isDone) this.promise.reportProgress(this.sent, this.total);
  }

  /** Replaces the region's own iterator, which neither reports the length nor takes a limit. */
  private async *read(region: FileRegion): AsyncIterable<Uint8Array> {
    const open = new OpenRegion(region);
    if (region === this.body) this.total = open.length;
    yield* open.readAndRelease(this.maxChunk);
  }
}
