import type { ChannelHandlerContext } from './context';
import type { ChannelPipeline } from './pipeline';

/** The method of a handler that has last bytes to write before the output ends. @internal */
export const END_OUTPUT = Symbol('end output');

/**
 * The method of a handler that holds finished output. It comes before the handler is replaced, since
 * afterwards its writes would pass through its successor.
 * @internal
 */
export const SEND_HELD = Symbol('send held');

interface OutputEnder {
  [SEND_HELD]?(ctx: ChannelHandlerContext): void;
  [END_OUTPUT]?(ctx: ChannelHandlerContext): void;
}

/** @internal */
export function sendHeldOutput(ctx: ChannelHandlerContext): void {
  (ctx.handler as OutputEnder)[SEND_HELD]?.(ctx);
}

/** Calls them in outbound order, since one's last bytes pass through the next. @internal */
export function endHandlersOutput(pipeline: ChannelPipeline): void {
  for (const [name, handler] of [...pipeline].reverse()) {
    const ctx = END_OUTPUT in handler ? pipeline.context(name) : undefined;
    if (ctx?.handler === handler) (handler as OutputEnder)[END_OUTPUT]!(ctx);
  }
}
