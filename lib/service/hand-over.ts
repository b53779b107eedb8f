import { ByteBuf } from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import {
  type Chain,
  type ChannelHandler,
  type ChannelHandlerContext,
  type FileRegion,
  type HandlerSelector,
  type StreamWritable,
} from '../channel';
import {
  checkFunction,
  IllegalStateError,
  InvalidArgumentError,
  isAsync,
  isDeparture,
  toError,
  UnsupportedOperationError,
} from '../common';
import { warnOfChain } from './errors';

type SetUp = (chain: Chain<unknown, unknown>) => unknown;

/**
 * For a handler that changes the protocol, as HTTP does for an upgrade. Its input stops at once. When
 * the running calls have settled, it leaves with all handlers behind it, and `setUp` builds the next
 * chain, which gets the bytes that have not been decoded. If `setUp` is async, input waits behind the
 * steps that it has added so far, as after `channel.keepInput()`. A failure warns, and ends the connection.
 * A `setUp` that adds a last handler of its own and then goes on running should call `channel.stopKeepingInput()`.
 */
export function handOver<Reads = ByteBuf, Writes = StreamWritable | FileRegion>(
  ctx: ChannelHandlerContext,
  setUp: (chain: Chain<Reads, Writes>) => unknown,
): void {
  const { stream, session } = ctx.channel.capabilities;
  if (!stream && !session) {
    throw new UnsupportedOperationError('Only a stream can be handed over');
  }
  if (ctx.isRemoved) throw new IllegalStateError('The handler has left the pipeline');
  const succession = new Succession([ctx], undefined, setUp as SetUp);
  succession.completeAfterCalls(() => ctx.channel.isOpen);
}

/** A message in the old protocol must never pass for one in the new, as after a STARTTLS. @internal */
export function lateMessageError(): Error {
  return new IllegalStateError(
    'The connection cannot be handed over: more input has been decoded in the old protocol. ' +
      'Either the peer did not wait for the reply, or handOver() was called after an await',
  );
}

/** Stands behind the old handlers while they leave, and lets only bytes pass. */
class LateMessageCheck implements ChannelHandler {
  hasMessage = false;

  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    if (!(message instanceof ByteBuf)) this.hasMessage = true;
    if (this.hasMessage) releaseIfLive(message);
    else ctx.fireChannelRead(message);
  }
}

/** The change from one chain to the next, from when it is asked for until it is made. @internal */
export class Succession {
  /** Stops the decoders at once, so that what follows the present message stays as bytes. */
  constructor(
    /** The first of the handlers that will leave, and those behind it that must stop too. */
    private readonly stopped: ChannelHandlerContext[],
    /** The last that will leave. By default it is the last of the pipeline. */
    private readonly end: ChannelHandlerContext | undefined,
    private readonly setUp: SetUp,
  ) {
    checkFunction('setUp', setUp);
    for (const ctx of stopped) ctx.holdMessages();
  }

  /** For the chain that ends in `end`, which goes on taking the messages that have been decoded. */
  static ofChain(end: ChannelHandlerContext, from: HandlerSelector, setUp: SetUp): Succession {
    const stopped = contextsFrom(end.pipeline.context(from));
    const length = stopped.indexOf(end);
    if (length < 0) {
      throw new InvalidArgumentError('from', 'a handler before the end of the chain', from);
    }
    return new Succession(stopped.slice(0, length), end, setUp);
  }

  cancel(): void {
    for (const ctx of this.stopped.toReversed()) ctx.resumeMessages();
  }

  /** `isWanted` is asked at the last moment. It may throw, which ends the connection. */
  completeAfterCalls(isWanted: () => boolean): void {
    const ctx = this.end ?? this.stopped[0];
    const { channel } = ctx;
    // The set-up of an earlier hand-over may still be running, and count as a call.
    channel.stopKeepingInput();
    const complete = async (): Promise<void> => {
      let stopKeeping!: () => void;
      const until = new Promise<void>((resolve) => (stopKeeping = resolve));
      let failed: 'setUp' | undefined;
      try {
        if (ctx.isRemoved || !isWanted()) return;
        this.removeHandlers(ctx, until);
        failed = 'setUp';
        const result = this.setUp(channel.chain<unknown, unknown>());
        if (isAsync(result)) await result;
      } catch (thrown) {
        const cause = toError(thrown);
        if (!isDeparture(cause) || !channel.isOutputShutdown) warnOfChain(channel, cause, failed);
        channel.end({ waitForReads: false, cause });
      } finally {
        stopKeeping();
      }
    };
    // A decoder may be inside its call, so that the call for its message has yet to begin. And an
    // async step may have a message yet to pass on.
    void Promise.resolve()
      .then(() => ctx.whenReadsSettle())
      .then(() => ctx.run(complete));
  }

  /** Removes the old handlers. The channel keeps the input that they give up. */
  private removeHandlers({ pipeline, channel }: ChannelHandlerContext, until: Promise<void>): void {
    const all = this.end ? [...this.stopped, this.end] : contextsFrom(this.stopped[0]);
    const leaving = all.filter((ctx) => !ctx.isRemoved);
    const check = new LateMessageCheck();
    pipeline.addAfter(leaving.at(-1)!.name, check);
    channel.keepInput({ until });
    // Later handlers hold the older input.
    for (const ctx of leaving.slice(1).reverse()) if (!ctx.isRemoved) pipeline.remove(ctx.name);
    if (check.hasMessage) throw lateMessageError();
    // No handler of the old protocol has touched what waits for the first one.
    pipeline.remove(check);
    if (!leaving[0].isRemoved) pipeline.remove(leaving[0].name);
  }
}

/** `first`, and the contexts behind it. */
function contextsFrom(first: ChannelHandlerContext | undefined): ChannelHandlerContext[] {
  if (first === undefined) return [];
  const { pipeline } = first;
  const { names } = pipeline;
  return names.slice(names.indexOf(first.name)).map((name) => pipeline.context(name)!);
}
