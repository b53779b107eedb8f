// Next to a socket, a length of up to four bytes travels in the write queue and not in a buffer.
const { mkdtempSync, rmSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { EmbeddedChannel, LengthFieldPrepender, Unpooled } = require('millrace');
const { closing } = require('../../support/closing');
const { until } = require('../../support/helpers');
const {
  failureOf,
  pair,
  pattern,
  pooled,
  readFrom,
  SMALL_BUFFER,
} = require('../../support/streams');
const { nativeOnly } = require('../../support/transports');

/** What each queued message counts for beside its bytes. */
const OVERHEAD = 96;

const framing = (config, options, address) =>
  pair({ handlers: [new LengthFieldPrepender(config)], options, address });

function frameOf(payload, config = {}) {
  const { lengthFieldLength: size = 4, lengthAdjustment = 0, order } = config;
  const value =
    payload.length + lengthAdjustment + (config.lengthIncludesLengthFieldLength ? size : 0);
  const field = Buffer.from(value.toString(16).padStart(2 * size, '0'), 'hex');
  return Buffer.concat([order === 'LE' ? field.reverse() : field, payload]);
}

function embedded(config, messages) {
  const channel = new EmbeddedChannel(new LengthFieldPrepender(config));
  return Buffer.concat(
    messages.map((message) => {
      channel.writeOutbound(message);
      const frame = channel.readOutbound();
      const bytes = frame.toBuffer();
      frame.release();
      return bytes;
    }),
  );
}

/** Ends the output, and checks all that the peer has been sent. */
async function expectSent({ channel, peer }, ...frames) {
  const [received] = await Promise.all([readFrom(peer), channel.shutdownOutput()]);
  const expected = Buffer.concat(frames);
  expect(received.length).toBe(expected.length);
  expect(received.findIndex((byte, i) => byte !== expected[i])).toBe(-1);
  expect(channel.pendingBytes).toBe(0);
}

describe.each(['BE', 'LE'])('in %s order', (order) => {
  test.each([1, 2, 3, 4, 8])(
    'a field of %i bytes is the same as without a socket',
    async (size) => {
      const lengths = [0, 1, 127, 200, 0x1234, 0xfe01, 0x12345].filter((n) => n < 256 ** size);
      const payloads = lengths.map(pattern);
      // The last sets the top bit of the field, up to four bytes.
      const high = 2 ** (8 * Math.min(size, 4)) - 1 - lengths.at(-1);
      for (const extra of [
        {},
        { lengthIncludesLengthFieldLength: true },
        { lengthAdjustment: Math.min(high, 2 ** 31 - 1) },
      ]) {
        const config = { lengthFieldLength: size, order, ...extra };
        const ends = await framing(config);
        for (const payload of payloads) ends.channel.write(pooled(payload));
        const frames = payloads.map((payload) => frameOf(payload, config));
        await expectSent(ends, ...frames);
        expect(
          embedded(
            config,
            payloads.map((payload) => pooled(payload)),
          ).equals(Buffer.concat(frames)),
        ).toBe(true);
      }
    },
  );
});

test('a length that does not fit fails its write alone', async () => {
  const config = { lengthFieldLength: 1, lengthAdjustment: -2 };
  const ends = await framing(config);
  const writes = [1, 2, 258, 257].map((length) => ends.channel.write(pooled(pattern(length))));
  for (const write of [writes[0], writes[2]])
    expect((await failureOf(write)).name).toBe('EncoderError');
  await expectSent(ends, frameOf(pattern(2), config), frameOf(pattern(257), config));
});

test('a flush of nothing but an empty payload sends its length', async () => {
  const ends = await framing();
  await ends.channel.writeAndFlush(Unpooled.EMPTY_BUFFER);
  await expectSent(ends, Buffer.alloc(4));
});

test('every kind of payload gives its readable bytes, and keeps its place', async () => {
  const text = 'payload';
  const kinds = () => [
    pooled(`--${text}`).skipBytes(2),
    pooled(`--${text}--`).slice(1, 8).skipBytes(1),
    pooled(text).order('LE'),
    Unpooled.wrappedBuffer(pooled('pay'), pooled('load')),
    pooled(text).asReadOnly(),
    text,
    Unpooled.wrappedBuffer(Buffer.from(`-${text}`).subarray(1)),
    Buffer.from(text),
  ];
  const ends = await framing();
  const frames = kinds().map(
    (message) => ends.channel.write(message) && frameOf(Buffer.from(text)),
  );
  await expectSent(ends, ...frames);
  expect(embedded({}, kinds())).toEqual(Buffer.concat(frames));
});

test('a shared payload is sent each time, and its indexes stay', async () => {
  const ends = await framing();
  const payload = pooled('shared');
  for (let i = 0; i < 3; i++) ends.channel.write(payload.retain());
  await expectSent(ends, ...Array(3).fill(frameOf(Buffer.from('shared'))));
  expect([payload.toString(), payload.release()]).toEqual(['shared', true]);
});

test('a released payload fails its write, and sends no length', async () => {
  const ends = await framing();
  for (const payload of [pooled('gone'), pooled('')]) {
    payload.release();
    const error = await failureOf(ends.channel.writeAndFlush(payload));
    expect(error.code).toBe('ERR_MILLRACE_ILLEGAL_REFERENCE_COUNT');
  }
  ends.channel.write(pooled('next'));
  await expectSent(ends, frameOf(Buffer.from('next')));
});

// An empty payload first moves the limit from between two frames to just after a length.
test.each([0, 1])(
  'a flush of over 1,024 parts, after %i empty payloads, is whole',
  async (empty) => {
    const ends = await framing();
    const payloads = Array.from({ length: 1300 }, (_, i) => Buffer.from(i < empty ? '' : `<${i}>`));
    const writes = payloads.map((payload, i) => {
      const write = ends.channel.write(pooled(payload));
      return i % 300 === 299 ? write.addListener(() => {}) : write;
    });
    await expectSent(ends, ...payloads.map((payload) => frameOf(payload)));
    expect(writes.every(({ isSuccess }) => isSuccess)).toBe(true);
  },
);

nativeOnly('node:net does not tell where the kernel cut a write');
test('a write that the kernel cuts inside a length goes on from there', async () => {
  // A Unix socket takes the same number of bytes each time, so some filler puts the cut anywhere.
  const config = { lengthAdjustment: 0x01020304 };
  const folder = mkdtempSync(join(tmpdir(), 'millrace-'));
  closing({ close: () => rmSync(folder, { recursive: true }) });
  let serial = 0;
  const fill = async (payloads) => {
    const path = join(folder, String(serial++));
    const ends = await framing(config, SMALL_BUFFER, { path });
    const progress = payloads.map((payload) => {
      const steps = [];
      ends.channel.write(pooled(payload)).addProgressListener((sent) => steps.push(sent));
      return steps;
    });
    await expectSent(ends, ...payloads.map((payload) => frameOf(payload, config)));
    return progress;
  };
  const [[taken]] = await fill([pattern(200_000)]);
  for (const cut of [1, 2, 3, 4, 5]) {
    const [, steps] = await fill([pattern(taken - 4 - cut), pattern(100_000)]);
    expect(steps[0]).toBe(cut);
  }
});

test('progress counts the length too', async () => {
  const ends = await framing({ lengthFieldLength: 3 }, SMALL_BUFFER);
  const payload = pattern(1_000_000);
  const steps = [];
  ends.channel.write(pooled(payload)).addProgressListener((...step) => steps.push(step));
  await expectSent(ends, frameOf(payload, { lengthFieldLength: 3 }));
  expect(steps.length).toBeGreaterThan(1);
  expect(steps.every(([sent], i) => i === 0 || sent > steps[i - 1][0])).toBe(true);
  expect(steps.at(-1)).toEqual([1_000_003, 1_000_003]);
});

describe('the length counts', () => {
  const limit = 4 + 1000 + OVERHEAD;

  test('towards the water marks', async () => {
    const writeBufferWaterMark = { low: 1, high: limit - 1 };
    const { channel, seen } = await framing({}, { writeBufferWaterMark });
    const write = channel.write(pooled(pattern(1000)));
    expect([channel.pendingBytes, channel.isWritable]).toEqual([limit, false]);
    channel.flush();
    await write;
    expect([channel.pendingBytes, seen.writability]).toEqual([0, [false, true]]);
  });

  test('towards maxPendingBytes', async () => {
    const options = { maxPendingBytes: limit, writeBufferWaterMark: { low: 1, high: 2 } };
    const { channel, peer } = await framing({}, options);
    await channel.writeAndFlush(pooled(pattern(1000)));
    const payload = pooled(pattern(1001));
    const error = await failureOf(channel.writeAndFlush(payload));
    expect([error.name, payload.refCnt, channel.isOpen]).toEqual([
      'TooManyPendingBytesError',
      0,
      false,
    ]);
    expect(await readFrom(peer)).toEqual(frameOf(pattern(1000)));
  });
});

test.each(['close', 'shutdownOutput'])('a write after %s fails, and is released', async (end) => {
  // A closed channel loses its handlers, so the write comes before that.
  const { channel, peer } = await framing();
  channel[end]();
  const payload = pooled('late');
  const write = channel.writeAndFlush(payload);
  expect([write.cause?.name, payload.refCnt]).toEqual(['ClosedChannelError', 0]);
  await failureOf(write);
  expect(await readFrom(peer)).toHaveLength(0);
});

test('closing fails and releases the frames that wait', async () => {
  const { channel } = await framing();
  const payload = pooled('unsent');
  const failure = failureOf(channel.write(payload));
  await channel.close();
  expect([(await failure).name, payload.refCnt, channel.pendingBytes]).toEqual([
    'ClosedChannelError',
    0,
    0,
  ]);
});

test('a handler before the socket sees each frame as one message, while it is there', async () => {
  const ends = await framing();
  const messages = [];
  const watcher = {
    write(ctx, message, promise) {
      messages.push(message.toBuffer());
      ctx.write(message, promise);
    },
  };
  const payloads = ['before', 'during', 'after'].map((text) => Buffer.from(text));
  const { channel } = ends;
  channel.write(pooled(payloads[0]));
  channel.pipeline.addFirst(watcher);
  channel.write(pooled(payloads[1]));
  channel.pipeline.remove(watcher);
  channel.write(pooled(payloads[2]));
  await expectSent(ends, ...payloads.map((payload) => frameOf(payload)));
  expect(messages).toEqual([frameOf(payloads[1])]);
});

test('two prependers nest their frames', async () => {
  const inner = { lengthFieldLength: 2 };
  const ends = await pair({
    handlers: [new LengthFieldPrepender(), new LengthFieldPrepender(inner)],
  });
  ends.channel.write(pooled('twice'));
  await expectSent(ends, frameOf(frameOf(Buffer.from('twice'), inner)));
});

test('streams that answer in the same turn each get their own lengths', async () => {
  const all = [];
  for (let i = 0; i < 6; i++) {
    const echo = {
      channelRead: (ctx, message) => ctx.write(message),
      channelReadComplete: (ctx) => ctx.fireChannelReadComplete().flush(),
    };
    all.push(await pair({ handlers: [new LengthFieldPrepender(), echo] }));
  }
  const payloads = all.map((_, i) => pattern(1 + 300 * i));
  all.forEach(({ peer }, i) => peer.write(payloads[i]));
  await until(() => all.every(({ seen }) => seen.count('channelReadComplete') > 0));
  for (const [i, ends] of all.entries()) await expectSent(ends, frameOf(payloads[i]));
});
