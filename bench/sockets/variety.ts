import {
  type ByteBuf,
  EmbeddedChannel,
  FixedLengthFrameDecoder,
  IdleStateHandler,
  LengthFieldBasedFrameDecoder,
  LengthFieldPrepender,
  LineBasedFrameDecoder,
  PooledByteBufAllocator,
  release,
  StringDecoder,
  StringEncoder,
  Unpooled,
} from 'millrace';

const alloc = PooledByteBufAllocator.DEFAULT;
const LINE = 'fifteen letters\n';

const KINDS: (() => ByteBuf)[] = [
  () => alloc.buffer(16).writeString(LINE),
  () => alloc.heapBuffer(16).writeString(LINE),
  () => alloc.buffer(16).writeString(LINE).slice(),
  () => alloc.buffer(16).writeString(LINE).asReadOnly(),
  () => alloc.buffer(16).order('LE').writeString(LINE),
  () => Unpooled.wrappedBuffer(Buffer.from(LINE.slice(0, 6)), Buffer.from(LINE.slice(6))),
];

/**
 * Runs many kinds of handler and buffer through the library. V8 would otherwise specialise its code
 * to the few that a benchmark uses, which no real program allows.
 */
export function useManyKinds(): void {
  const channel = new EmbeddedChannel(
    new IdleStateHandler({ allIdleTime: 60_000 }),
    new LengthFieldBasedFrameDecoder({
      maxFrameLength: 64,
      lengthFieldLength: 4,
      initialBytesToStrip: 4,
    }),
    new LengthFieldPrepender({ lengthFieldLength: 4 }),
    new FixedLengthFrameDecoder({ frameLength: 8 }),
    new LineBasedFrameDecoder({ maxLength: 64 }),
    new StringDecoder(),
    new StringEncoder(),
    { write: (ctx, message, promise) => ctx.write(message, promise) },
    { write: (ctx, message, promise) => ctx.write(message, promise), flush: (ctx) => ctx.flush() },
  );
  for (let i = 0; i < 3000; i++) {
    const buffer = KINDS[i % KINDS.length]();
    buffer.getInt(0);
    channel.writeOutbound(buffer, LINE);
    for (let frame; (frame = channel.readOutbound()) !== undefined;) channel.writeInbound(frame);
    for (let line; (line = channel.readInbound()) !== undefined;) release(line);
  }
  channel.finish();
}
