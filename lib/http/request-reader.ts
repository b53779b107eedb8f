import { IllegalStateError } from '../common';
import type { ByteBuf } from '../index';
import { BodyParser } from './body-parser';
import { Exchange } from './exchange';
import { HeadParser } from './head-parser';
import type { Settings } from './options';
import { type BodyOwner, RequestBody } from './request-body';

/** Cuts one connection's input into requests, and feeds their bodies. */
export class RequestReader {
  /** The request whose body is arriving. */
  current: Exchange | undefined = undefined;
  /** Whether no request may follow those that have begun. */
  hasHadLast = false;
  private readonly heads: HeadParser;
  private parser: BodyParser | undefined = undefined;
  /** How many more bytes of a body that nobody reads are worth the connection. */
  private discardable = Infinity;

  constructor(
    private readonly settings: Settings,
    private readonly owner: BodyOwner,
  ) {
    this.heads = new HeadParser(settings.maxHeadSize);
  }

  get isInsideHead(): boolean {
    return this.heads.hasBegun && !this.hasHadLast;
  }

  /** Whether nothing more will be read. */
  get isDone(): boolean {
    return this.hasHadLast && this.current === undefined;
  }

  /** Whether the rest of the present body is known to be too long to be discarded. */
  get hasLongRest(): boolean {
    return this.parser!.remaining > this.settings.maxBodySize;
  }

  /**
   * Takes a head or a part of a body from `input`, and returns the request that begins, if one does.
   * Throws an `HttpError`, also for a fault in the part of a body that has come with its head.
   */
  read(input: ByteBuf): Exchange | undefined {
    if (this.current !== undefined) return void this.readBody(input);
    if (this.hasHadLast) return void input.skipBytes(input.readableBytes);
    const head = this.heads.parse(input);
    if (head === undefined) return undefined;
    this.hasHadLast = !head.keepsAlive && !head.asksForUpgrade;
    if (head.bodyLength === 0) return new Exchange(head, undefined);
    const exchange = new Exchange(head, new RequestBody(this.owner, head.bodyLength));
    this.parser = new BodyParser(head.bodyLength, this.settings.maxHeadSize);
    this.discardable = Infinity;
    this.current = exchange;
    this.readBody(input);
    return exchange;
  }

  /** Skips the rest of the present body, up to a bound, to reach the next request. */
  discardBody(): void {
    if (this.discardable !== Infinity) return;
    this.discardable = this.settings.maxBodySize;
    this.current!.body!.fail(unreadBody);
  }

  /** Reads nothing more. The reader of a body that is unfinished gets the error. */
  stop(failure: () => Error = unreadBody): void {
    this.current?.body!.fail(failure);
    this.current = this.parser = undefined;
    this.hasHadLast = true;
  }

  private readBody(input: ByteBuf): void {
    const exchange = this.current!;
    const parser = this.parser!;
    const before = input.readableBytes;
    const piece = parser.parse(input);
    if (piece !== undefined) exchange.body!.push(piece);
    if (input.readableBytes < before) exchange.awaitsContinue = false;
    this.discardable -= before - input.readableBytes;
    if (parser.isDone) {
      this.current = this.parser = undefined;
      exchange.body!.complete(parser.trailers);
    } else if (this.discardable < 0) {
      this.stop();
    }
  }
}

function unreadBody(): Error {
  return new IllegalStateError(
    'The body has been discarded, because the response was complete before the reading began',
  );
}
