/**
 * Whether a handler's result is work still going on. A `ChannelFuture` is not: `(ctx, message) =>
 * ctx.write(message)` returns one by accident, and its failure has its own way to be reported.
 */
export function isAsync(result: unknown): result is PromiseLike<unknown> {
  const candidate = result as { then?: unknown; addProgressListener?: unknown } | null | undefined;
  return typeof candidate?.then === 'function' && candidate.addProgressListener === undefined;
}
