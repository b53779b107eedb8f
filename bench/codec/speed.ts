// Our side of the race. CodecPeer.java does the same with Netty's EmbeddedChannel.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { type ByteBuf, type ChannelHandler, EmbeddedChannel } from 'millrace';
import type { Codec } from './codecs';

export interface Timing {
  readonly size: number;
  /** Seconds for one pass over the input. */
  readonly encode: number;
  readonly decode: number;
}

const READ_SIZE = 65536;

/** Sends `bytes` through the handler in pooled pieces, and adds a copy of the output to `kept`. */
function pass(
  handler: ChannelHandler,
  isOutbound: boolean,
  bytes: Buffer,
  size: number,
  kept?: Buffer[],
): void {
  const channel = new EmbeddedChannel(handler);
  const next = (): ByteBuf | undefined =>
    isOutbound ? channel.readOutbound() : channel.readInbound();
  const drain = (): void => {
    for (let out; (out = next()); out.release()) kept?.push(out.toBuffer());
  };
  for (let at = 0; at < bytes.length; at += size) {
    const length = Math.min(size, bytes.length - at);
    const piece = channel.alloc.buffer(length).writeBytes(bytes, at, length);
    if (isOutbound) channel.writeOutbound(piece);
    else channel.writeInbound(piece);
    drain();
  }
  channel.finish();
  drain();
}

/** Flushes after every write. */
export function encode(encoder: ChannelHandler, plain: Buffer, writeSize: number): Buffer {
  const kept: Buffer[] = [];
  pass(encoder, true, plain, writeSize, kept);
  return Buffer.concat(kept);
}

/**
 * The mean time of one run, which includes collecting its garbage and the turn of the event loop
 * that this needs.
 */
async function seconds(task: () => void, millis: number): Promise<number> {
  const start = performance.now();
  let runs = 0;
  for (; performance.now() - start < millis; runs++) await nextTurn(task());
  return (performance.now() - start) / 1000 / runs;
}

export async function time(
  codec: Codec,
  plain: Buffer,
  writeSize: number,
  millis: number,
): Promise<Timing> {
  const stream = encode(codec.encoder(), plain, writeSize);
  const kept: Buffer[] = [];
  pass(codec.decoder(), false, stream, READ_SIZE, kept);
  if (!Buffer.concat(kept).equals(plain)) throw new Error('The round trip changed the bytes');
  return {
    size: stream.length,
    encode: await seconds(() => pass(codec.encoder(), true, plain, writeSize), millis),
    decode: await seconds(() => pass(codec.decoder(), false, stream, READ_SIZE), millis),
  };
}
