import type { Channel, ChannelHandlerContext } from '../channel';
import { toError } from '../common';

/** The last handler whose protocol needs one reply for each request, if there is one. */
export function findDefaultReplier({ pipeline }: Channel): ChannelHandlerContext | undefined {
  let found: string | undefined;
  for (const [name, handler] of pipeline) if (handler.writeDefaultReply) found = name;
  return found === undefined ? undefined : pipeline.context(found);
}

/** Stands for a handler's `writeDefaultReply`, and waits for its place as any other reply does. */
export class DefaultReply {
  constructor(
    private readonly replier: ChannelHandlerContext,
    private readonly error: Error | undefined,
  ) {}

  write(): void {
    const { replier } = this;
    try {
      replier.handler.writeDefaultReply!(replier, this.error);
    } catch (error) {
      // The peer would take the next reply for the answer to this request.
      const cause = toError(error);
      replier.channel.warnOfFailure('MILLRACE_HANDLER_FAILED', 'writeDefaultReply threw', cause);
      replier.channel.abort(cause);
    }
  }
}
