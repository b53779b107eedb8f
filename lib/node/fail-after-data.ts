import type { Readable } from 'node:stream';
import { nextTick } from '../common';

/**
 * Calls `fail` once the stream's reader has taken all that is buffered. Destroying a stream discards
 * its buffer, so an error would otherwise overtake the good data before it. The caller must push no
 * more data.
 */
export function failAfterData(stream: Readable, fail: () => void): void {
  const read = stream.read.bind(stream);
  const isPulled = (): boolean => stream.listenerCount('readable') > 0;
  // A pipe pauses its source while the destination has unwritten data, which the error would
  // destroy.
  const isBlocked = (): boolean =>
    stream.isPaused() && stream.listenerCount('data') > 0 && !isPulled();
  let hasFailed = false;
  const failIfDrained = (): void => {
    if (hasFailed || stream.readableLength > 0 || isBlocked()) return;
    hasFailed = true;
    fail();
  };

  // A Readable has no event for an empty buffer, but every kind of reader calls this method.
  stream.read = (size?: number): unknown => {
    // As at the end of a stream, a reader that asks for more than is left gets the rest.
    const chunk: unknown = read(size && Math.min(size, stream.readableLength));
    failIfDrained();
    return chunk;
  };
  failIfDrained();
  // A reader that calls read(size) may already be waiting for bytes that will never come.
  nextTick(() => stream.destroyed || !isPulled() || stream.emit('readable'));
}
