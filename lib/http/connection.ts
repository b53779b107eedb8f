import { STATUS_CODES } from 'node:http';
import { afterWaitingInput, IllegalStateError, InvalidArgumentError } from '../common';
import {
  type ByteBuf,
  type ChannelHandlerContext,
  type ChannelPromise,
  ClosedChannelError,
  handOver,
} from '../index';
import { HttpError } from './errors';
import { Exchange } from './exchange';
import type { Settings } from './options';
import { HttpRequest } from './request';
import { RequestReader } from './request-reader';
import { discard, HttpResponse } from './response';
import { ResponseWriter } from './response-writer';
import { fromStandard, isStandardResponse } from './standard-response';
import { Timeouts, Wait } from './timeouts';

/** How many requests of one connection may be unanswered. */
const MAX_PIPELINED = 128;
/** For how many ms a client that may still be sending must be silent, before its socket is closed. */
const SENDER_QUIET_TIME = 2000;

const clientGone = (): HttpError =>
  new HttpError(400, 'The connection has ended before the request was complete');
const clientLeft = (): Error => new HttpError(400, 'The client has closed the connection');

/** Pairs one connection's requests with their responses, and decides when to read and when to end. */
export class Connection {
  /** A handler that does not promise to keep its replies in order gets one request at a time. */
  hasOrderedReplies = false;
  /** How many responses the program sends in all, or 0 if it has not said. */
  responseLimit = 0;
  private readonly reader: RequestReader;
  private readonly writer: ResponseWriter;
  private readonly timeouts: Timeouts;

  /** The unanswered requests, oldest first. */
  private first: Exchange | undefined = undefined;
  private last: Exchange | undefined = undefined;
  private unanswered = 0;
  private answered = 0;

  /** Whether the last response has been written, or none can be. */
  private isOver = false;
  /** Whether the pipeline has closed or been handed over, or its end has been asked for. */
  private hasLeft = false;
  private isServerClosing = false;
  private hasInputEnded = false;
  /** Whether the input was given up where the client may have more to send. */
  private mayBeSending = false;
  /** How many reads have come since a graceful end began. */
  private lateReads = 0;
  private isWriting = false;
  private isHolding = false;
  private isCounted = false;

  constructor(
    private readonly ctx: ChannelHandlerContext,
    private readonly settings: Settings,
    /** Whether the decoder has bytes that it has not consumed. */
    private readonly hasBytes: () => boolean,
  ) {
    this.reader = new RequestReader(settings, this);
    this.writer = new ResponseWriter(ctx, this);
    this.timeouts = new Timeouts(ctx, settings, this);
  }

  get maxBodySize(): number {
    return this.settings.maxBodySize;
  }

  get isStreaming(): boolean {
    return this.writer.stream !== undefined;
  }

  get sourceEvents(): number {
    return this.writer.stream?.sourceEvents ?? 0;
  }

  get isInputStopped(): boolean {
    return this.ctx.channel.isReadingPaused || this.hasBytes();
  }

  private get isEnding(): boolean {
    return this.isServerClosing || this.ctx.channel.isEnding;
  }

  // Requests.

  noteRead(): void {
    if (this.isEnding) this.lateReads++;
  }

  /** Consumes a part of `input`, and returns the request that begins in it, if one does. */
  read(input: ByteBuf): HttpRequest | undefined {
    const { reader } = this;
    if (!this.ctx.channel.isOpen) reader.stop(clientGone);
    const continued = reader.current;
    let exchange: Exchange | undefined;
    try {
      exchange = reader.read(input);
    } catch (error) {
      input.skipBytes(input.readableBytes);
      if (error instanceof HttpError) return void this.refuse(error, continued !== undefined);
      reader.stop(clientGone);
      throw error;
    }
    if (exchange !== undefined) {
      // A client that keeps sending must not put a graceful end off.
      if (this.lateReads > 1) reader.hasHadLast = true;
      this.add(exchange);
    } else if (continued !== undefined && reader.current === undefined) {
      this.mayBeSending = !continued.body!.isComplete;
    }
    this.update();
    return exchange && new HttpRequest(exchange);
  }

  private add(exchange: Exchange): void {
    if (this.last === undefined) this.first = exchange;
    else this.last.next = exchange;
    this.last = exchange;
    this.unanswered++;
  }

  /**
   * Stops the input over a fault, which is answered behind the earlier requests. `isPassedOn`: the fault
   * is in the body of a request that the program has been given.
   */
  refuse(error: HttpError, isPassedOn = this.reader.current !== undefined): void {
    const refused = this.reader.current ?? new Exchange(undefined, undefined);
    this.reader.stop(() => error);
    this.mayBeSending = true;
    if (!isPassedOn) this.add(refused);
    refused.refusal = error;
    if (refused === this.last) refused.abort(() => error);
    this.advance();
  }

  /** A body's reader has begun, has made room or has left. */
  noteDemand(): void {
    if (!this.isWriting) this.advance();
  }

  // Responses.

  /** Answers the oldest request, and takes ownership of `reply`. If it throws, that is unanswered. */
  write(reply: unknown, promise: ChannelPromise): void {
    const { first, writer } = this;
    if (this.isOver || first === undefined || writer.stream !== undefined) {
      discard(reply);
      if (this.isOver) throw new ClosedChannelError('The connection has had its last response');
      throw new IllegalStateError('There is no request that waits for a response');
    }
    let response: HttpResponse;
    this.isWriting = true;
    try {
      response = toResponse(reply);
      writer.write(first, response, promise, response !== reply);
    } catch (error) {
      this.awaitReplacement(first);
      throw error;
    } finally {
      this.isWriting = false;
    }
    // A write can close the channel, as when the pool has run out.
    if (this.isOver) return;
    if (response.setUp !== undefined) return this.switchProtocols(response);
    if (writer.stream === undefined) this.finish();
    this.advance();
  }

  /** Answers the oldest request with the status of an `HttpError`, or else with a bare 500. */
  writeError(error: Error | undefined): void {
    if (this.awaitsResponse) this.write(responseFor(error), this.quietPromise());
  }

  get awaitsResponse(): boolean {
    return !this.isOver && this.first !== undefined && this.writer.stream === undefined;
  }

  /** The error of such a write is that of the connection, which has its own way of being reported. */
  private quietPromise(): ChannelPromise {
    return this.ctx.newPromise().addListener(() => {});
  }

  mayKeepAlive(exchange: Exchange): boolean {
    const { reader } = this;
    if (exchange.refusal !== undefined || !exchange.head!.keepsAlive) return false;
    if (this.answered + 1 === this.responseLimit) return false;
    if (exchange === reader.current) {
      // Nobody can tell whether a client that has had no 100 Continue will send its body.
      const isUnread = !exchange.body!.isBeingRead;
      if (exchange.awaitsContinue || (isUnread && reader.hasLongRest)) return false;
    }
    if (exchange !== this.last) return true;
    if (reader.hasHadLast) return false;
    return !this.isEnding || (this.hasBytes() && exchange !== reader.current);
  }

  streamEnded(isAnswered: boolean): void {
    if (this.first === undefined) return;
    if (isAnswered) this.finish();
    else this.awaitReplacement(this.first);
    this.advance();
  }

  /** A response has failed before its first byte. A chain always writes another, but a handler may not. */
  private awaitReplacement(exchange: Exchange): void {
    if (this.hasOrderedReplies) return;
    afterWaitingInput(() => this.ctx.run(() => exchange === this.first && this.giveUpOnHandler()));
  }

  /** Answers in a handler's place. It is the last response, so a late write cannot answer the next request. */
  giveUpOnHandler(error?: Error): void {
    if (!this.awaitsResponse) return;
    this.first!.refusal ??=
      error instanceof HttpError ? error : new HttpError(500, STATUS_CODES[500]!);
    if (!this.isWriting) this.advance();
  }

  private finish(): void {
    const exchange = this.first!;
    this.first = exchange.next;
    exchange.next = undefined;
    this.answered++;
    if (--this.unanswered === 0) this.last = undefined;
    if (this.writer.hasSaidClose) this.endOutput(exchange);
  }

  /** No response follows the one to `answered`, whose body may still be read. */
  private endOutput(answered: Exchange | undefined): void {
    const { reader } = this;
    this.isOver = reader.hasHadLast = true;
    if (this.first !== undefined || this.hasBytes()) this.mayBeSending = true;
    if (reader.current !== answered) reader.stop(clientGone);
    this.abortAll(clientGone);
    this.first = this.last = undefined;
    this.unanswered = 0;
  }

  private abortAll(reason: () => Error): void {
    for (let each = this.first; each !== undefined; each = each.next) each.abort(reason);
  }

  private switchProtocols({ setUp }: HttpResponse): void {
    const { ctx } = this;
    this.first = this.last = undefined;
    this.unanswered = 0;
    this.isOver = this.hasLeft = true;
    this.timeouts.cancel();
    handOver(ctx, setUp!);
    ctx.expectInput(false).flush();
    this.count(false);
  }

  // What follows from a change.

  /** Writes what the codec owes the oldest request. */
  private advance(): void {
    const { first, writer } = this;
    if (first?.refusal !== undefined && writer.stream === undefined) {
      this.writeError(first.refusal);
      return void this.ctx.flush();
    }
    // It cannot pass the response that is streamed, and it is of no use behind that one's head.
    if (first?.awaitsContinue && first.body!.isBeingRead && writer.stream?.hasBegun !== true) {
      first.awaitsContinue = false;
      writer.writeContinue();
    }
    this.update();
  }

  writabilityChanged(): void {
    if (this.hasLeft) return;
    if (this.ctx.channel.isWritable) this.timeouts.noteDrained();
    // Inside a write the request has not been taken off the list yet. `advance` follows it.
    if (!this.isWriting) this.update();
  }

  /** A handler that holds its messages, as at its `concurrency`, would keep the socket from being read. */
  readingChanged(): void {
    const { ctx } = this;
    if (this.unanswered > 0 && ctx.channel.isReadingPaused && !this.isEnding) ctx.expectInput(true);
  }

  /** It may deliver more requests, so it comes last. */
  private update(): void {
    if (this.hasLeft) return;
    const { ctx, reader } = this;
    const { current } = reader;
    if (current !== undefined && current !== this.last && !current.body!.isBeingRead) {
      this.mayBeSending ||= this.isOver;
      if (this.isOver) reader.stop();
      else reader.discardBody();
    }
    if (reader.isDone && this.unanswered === 0) return this.end();
    const isInBody = reader.current !== undefined;
    const mustHold = isInBody ? reader.current!.body!.isFull : this.isBusy;
    this.timeouts.await(this.waitOf(isInBody, mustHold));
    this.count(this.unanswered > 0 && (this.isCounted || this.isEnding));
    // Between requests the socket is still read during a hold, which shows if the client leaves.
    if (mustHold || isInBody) ctx.expectInput(true);
    if (mustHold !== this.isHolding) {
      this.isHolding = mustHold;
      if (mustHold) ctx.holdMessages();
      else ctx.resumeMessages();
    }
    // Resuming may have changed both.
    if (!this.isHolding && reader.current === undefined) ctx.expectInput(false);
  }

  /** Whether the next request must wait as bytes. */
  private get isBusy(): boolean {
    const limit = this.hasOrderedReplies ? MAX_PIPELINED : 1;
    if (this.unanswered >= limit || this.isStreaming) return true;
    // What follows a request for an upgrade may belong to another protocol.
    return this.last?.head?.asksForUpgrade === true || !this.ctx.channel.isWritable;
  }

  private waitOf(isInBody: boolean, isHeld: boolean): Wait {
    if (isInBody) return Wait.Body;
    if (this.hasInputEnded && this.isStreaming) return Wait.Source;
    if (this.reader.isInsideHead && !isHeld) return Wait.Head;
    // A handler need not answer a client that has left, and nothing would show that it will not.
    const mayBeAbandoned = this.hasInputEnded && !this.hasOrderedReplies;
    if (this.unanswered === 0 || mayBeAbandoned) return Wait.Request;
    return this.isStreaming || !this.ctx.channel.isWritable ? Wait.Response : Wait.None;
  }

  /** Has a graceful end wait for requests that a handler answers from a callback. */
  private count(isWork: boolean): void {
    if (isWork === this.isCounted) return;
    this.isCounted = isWork;
    if (isWork) this.ctx.beginWork('call');
    else this.ctx.endWork('call');
  }

  // The end.

  /** Ends the connection behind what has been written. */
  end(): void {
    const { ctx } = this;
    this.leave();
    ctx.channel.end({ waitForReads: false, quietTime: this.mayBeSending ? SENDER_QUIET_TIME : 0 });
    ctx.expectInput(false).resumeMessages();
  }

  /** `report` runs before the end that this may cause. */
  takeNoMoreRequests(report: () => void): void {
    this.reader.hasHadLast = true;
    report();
    if (!this.isWriting) this.update();
  }

  serverIsClosing(): void {
    const { ctx } = this;
    this.isServerClosing = true;
    this.update();
    if (!ctx.channel.capabilities.socket) return void ctx.channel.end();
    // A request that has reached the kernel was sent in good faith. If it changes the protocol, the
    // new handlers decide how to end.
    afterWaitingInput(() => {
      if (!ctx.isRemoved) ctx.channel.end();
    });
  }

  /** The client has finished sending. It may still be waiting for its responses. */
  inputEnded(): void {
    const { reader } = this;
    if (this.hasLeft) return;
    this.hasInputEnded = true;
    this.count(this.unanswered > 0);
    if (reader.current !== undefined || reader.isInsideHead) this.refuse(clientGone());
    reader.stop();
    this.abortAll(clientLeft);
    if (this.unanswered > 0) this.ctx.channel.end();
    this.update();
  }

  /** The channel has closed or is ending, or the codec has been removed. */
  leave(): void {
    if (this.hasLeft) return;
    this.hasLeft = true;
    this.timeouts.cancel();
    this.endOutput(undefined);
    this.count(false);
  }

  removed(): void {
    this.leave();
    this.writer.leave();
  }
}

function toResponse(reply: unknown): HttpResponse {
  if (typeof reply === 'string') return new HttpResponse(reply);
  if (reply instanceof HttpResponse) return reply;
  if (isStandardResponse(reply)) return fromStandard(reply);
  discard(reply);
  throw new InvalidArgumentError('A reply', 'a string, an HttpResponse or a Response', reply);
}

function responseFor(error: Error | undefined): HttpResponse {
  const { status, message } =
    error instanceof HttpError ? error : { status: 500, message: STATUS_CODES[500]! };
  const headers = {
    // The message may quote the client's text, which a browser must not take for a page.
    'X-Content-Type-Options': 'nosniff',
    Connection: status === 408 || status === 413 ? 'close' : undefined,
  };
  return new HttpResponse(message, { status, headers });
}
