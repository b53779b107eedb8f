import type { ChannelHandlerContext } from './context';
import type { ChannelPipeline } from './pipeline';

/** The method of a handler that has last bytes to write before the output ends. @internal */
export const END_OUTPUT = Symbol('end output');

interface OutputEnder {
  [END_OUTPUT]?(ctx: ChannelHandlerContext): void;
}

/** Calls them in outbound order, since one's last bytes pass through the next. @internal */
export function endHandlersOutput(pipeline: ChannelPipeline): void {
  for (const [name, handler] of [...pipeline].reverse()) {
    const ctx = END_OUTPUT in handler ? pipeline.context(name) : undefined;
    if (ctx?.handler === handler) (handler as OutputEnder)[END_OUTPUT]!(ctx);
  }
}
