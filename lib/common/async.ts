/**
 * Whether a handler's result is unfinished async work. A `ChannelFuture` does not count: `(ctx,
 * message) => ctx.write(message)` returns one by accident, and its failure is reported separately.
 */
export function isAsync(result: unknown): result is PromiseLike<unknown> {
  const candidate = result as { then?: unknown; addProgressListener?: unknown } | null | undefined;
  return typeof candidate?.then === 'function' && candidate.addProgressListener === undefined;
}
