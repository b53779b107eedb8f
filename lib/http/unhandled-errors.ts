import type { ChannelHandler, ChannelHandlerContext } from '../index';
import { HttpError } from './errors';

/**
 * Stands behind hand-written handlers, and gets the errors that none of them has taken. Without it, the
 * client of a handler that throws would wait for ever.
 */
export class UnhandledErrors implements ChannelHandler {
  constructor(private readonly answer: (error: Error) => void) {}

  exceptionCaught(ctx: ChannelHandlerContext, error: Error): void {
    this.answer(error);
    if (!(error instanceof HttpError)) ctx.fireExceptionCaught(error);
  }
}
