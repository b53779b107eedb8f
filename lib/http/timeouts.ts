import { userClock } from '../common';
import { type ChannelHandlerContext, ClosedChannelError } from '../index';
import { Deadline } from './deadline';
import { HttpError } from './errors';
import type { Settings } from './options';

/** What a connection waits for. */
export const enum Wait {
  /** Only for the program, which has no limit. */
  None,
  /** For the first byte of a request. */
  Request,
  Head,
  Body,
  /** For a response to leave, while its request or a later one counts as unanswered. */
  Response,
  /** For the source of a streamed response, after the client has closed its side. */
  Source,
}

/**
 * A client that has closed its side has nearly always left, but only a write can show that. So its
 * streamed response is given up once the source has been silent for this many ms.
 */
const SOURCE_SILENCE = 500;
/** However short `keepAliveTimeout` is, a client may pause for this many ms in a long response. */
const READER_SILENCE = 30_000;

/** What the timeouts need of their connection. */
export interface TimeoutOwner {
  /** See `FramedBody`. */
  readonly sourceEvents: number;
  /** Whether input waits for its turn, so that the client's leaving would not be seen. */
  readonly isInputStopped: boolean;
  refuse(error: HttpError): void;
  end(): void;
}

/** Gives each thing that a connection waits for its time limit. */
export class Timeouts {
  private readonly deadline: Deadline;
  /** A new connection has the time of a head for its first request. */
  private wait = Wait.Head;
  private isNew = true;
  /** When the head began, if it came in several reads. `requestTimeout` counts from then. */
  private headBegan = 0;
  /** These two are as they were at the last look. */
  private sourceEvents = 0;
  private sentBytes = -1;

  constructor(
    private readonly ctx: ChannelHandlerContext,
    private readonly settings: Settings,
    private readonly owner: TimeoutOwner,
  ) {
    this.deadline = new Deadline(ctx, () => this.expire());
    this.deadline.set(this.headLimit);
  }

  /** Starts the limit for `wait`, unless that is running already. */
  await(wait: Wait): void {
    if (this.isNew && (wait === Wait.Request || wait === Wait.Head)) return;
    if (wait === this.wait) return;
    const hasSlowHead = this.wait === Wait.Head && !this.isNew;
    this.isNew = false;
    this.wait = wait;
    if (wait !== Wait.Body || !hasSlowHead) return this.restart();
    const { requestTimeout } = this.settings;
    const left = this.headBegan + requestTimeout - userClock.now();
    this.deadline.set(requestTimeout === 0 ? 0 : Math.max(1, left));
  }

  /** The client has taken a long response, so its time for the next request begins only now. */
  noteDrained(): void {
    if (this.wait === Wait.Request) this.restart();
  }

  cancel(): void {
    this.deadline.cancel();
  }

  private get headLimit(): number {
    const { headTimeout, requestTimeout } = this.settings;
    return Math.min(headTimeout, requestTimeout) || Math.max(headTimeout, requestTimeout);
  }

  private get readerLimit(): number {
    return Math.max(this.settings.keepAliveTimeout, READER_SILENCE);
  }

  private restart(): void {
    const { deadline, settings } = this;
    switch (this.wait) {
      case Wait.None:
        return deadline.set(0);
      case Wait.Request:
        return deadline.set(settings.keepAliveTimeout);
      case Wait.Response:
        return deadline.set(settings.keepAliveTimeout && this.readerLimit);
      case Wait.Head:
        this.headBegan = userClock.now();
        return deadline.set(this.headLimit);
      case Wait.Body:
        return deadline.set(settings.requestTimeout);
      case Wait.Source:
        this.sourceEvents = this.owner.sourceEvents;
        return deadline.set(SOURCE_SILENCE);
    }
  }

  /** A response that is still leaving keeps its connection, unless the client has stopped reading. */
  private endIfIdle(): void {
    if (this.ctx.channel.pendingBytes === 0 || !this.hasSentMore()) this.owner.end();
    else this.deadline.set(this.readerLimit);
  }

  /**
   * A source may be silent for any time, as long as the client's leaving would be seen. The end is
   * graceful: if the response moves again it is completed, and otherwise `drainTimeout` cuts it off.
   */
  private endIfStalled(): void {
    const { ctx, owner } = this;
    const awaitsClient = ctx.channel.pendingBytes > 0 && !ctx.hasOnlyHeldWrites;
    if (this.hasSentMore() || !(awaitsClient || owner.isInputStopped)) this.restart();
    else ctx.channel.end();
  }

  /** Whether bytes have left since the last call. */
  private hasSentMore(): boolean {
    const before = this.sentBytes;
    this.sentBytes = this.ctx.channel.sentBytes;
    return this.sentBytes !== before;
  }

  private expire(): void {
    const { owner, wait } = this;
    const { channel } = this.ctx;
    if (wait === Wait.Request) return this.endIfIdle();
    if (wait === Wait.Response) return this.endIfStalled();
    if (wait === Wait.Body) return owner.refuse(late('request', this.settings.requestTimeout));
    // The rest of a head may be waiting in the kernel, through no fault of the client.
    if (wait === Wait.Head && !channel.isReadingPaused) {
      return owner.refuse(late('head of the request', this.headLimit));
    }
    const isSilent = owner.sourceEvents === this.sourceEvents && this.sourceEvents % 2 === 1;
    if (wait === Wait.Head || !isSilent) return this.restart();
    channel.reset(new ClosedChannelError('The client has left during a streamed response'));
  }
}

function late(what: string, limit: number): HttpError {
  return new HttpError(408, `The ${what} has not arrived within the limit of ${limit} ms`);
}
