// Errors and warnings for mistakes in a codec's subclass or its place in a pipeline.
import { ByteBuf } from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import { DatagramPacket } from '../channel';
import { className, IllegalStateError, isAsync, warn } from '../common';
import { DecoderError, TruncatedFrameError } from './errors';

/** An async `decode` or `encode` would go on using buffers that have been released or reused. */
export function checkSynchronous(result: unknown, method: string): void {
  if (result === undefined || !isAsync(result)) return;
  // Ignore the promise's rejection, because the error below explains the cause.
  result.then(undefined, () => {});
  throw new IllegalStateError(`${method}() must not be async`);
}

/** Releases the messages and empties the array. */
export function releaseAll(messages: unknown[]): void {
  while (messages.length > 0) releaseIfLive(messages.pop());
}

/** The error for a decoder whose input was released while the decoder still owned it. */
export function inputReleased(decoder: object, retainsFrames: boolean): Error {
  if (!retainsFrames) {
    return new IllegalStateError(
      'decode() released its input, or gave a slice of it that was not retained',
    );
  }
  const cause = new IllegalStateError(
    `A later handler released a frame of ${className(decoder)} twice. Writing a frame or passing ` +
      'it on releases it, and so does a SimpleChannelInboundHandler when messageReceived ends: ' +
      'retain it for each further use, as in ctx.write(frame.retain())',
  );
  return new DecoderError(cause.message, { cause });
}

export function warnOfPartialFrame(decoder: object, lost: number, remedy: string): void {
  warn(
    'MILLRACE_PARTIAL_FRAME',
    `${className(decoder)} discarded ${lost} ${lost === 1 ? 'byte' : 'bytes'}`,
    new TruncatedFrameError(`the input ended inside a frame. ${remedy}`),
  );
}

const misplaced = new WeakSet<object>();

/** Warns, once for each codec, that the codec cannot work at its place in the pipeline. */
export function warnOfPlace(codec: object, problem: string, remedy: string): void {
  if (misplaced.has(codec)) return;
  misplaced.add(codec);
  warn('MILLRACE_MISPLACED_CODEC', `${className(codec)} ${problem}`, new IllegalStateError(remedy));
}

/** Warns if the message that a stream decoder passes on undecoded is a datagram. */
export function warnOfDatagram(decoder: object, message: unknown, remedy: string): void {
  if (!(message instanceof DatagramPacket)) return;
  warnOfPlace(decoder, 'passes each DatagramPacket on undecoded', remedy);
}

/** Warns if the message that a datagram decoder passes on undecoded comes from a stream. */
export function warnOfStream(decoder: object, message: unknown, remedy: string): void {
  if (!(message instanceof ByteBuf)) return;
  warnOfPlace(decoder, 'decodes only DatagramPackets, and passes each ByteBuf on', remedy);
}
