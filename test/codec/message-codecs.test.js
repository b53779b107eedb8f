const {
  ByteBuf,
  EmbeddedChannel,
  MessageToByteEncoder,
  MessageToMessageDecoder,
  MessageToMessageEncoder,
} = require('millrace');
const { consume, pooled, readCounter, recordingChannel } = require('../support/decoding');
const { thrownBy } = require('../support/helpers');

const isBuffer = (message) => message instanceof ByteBuf;
const subclass = (Base, methods) => Object.assign(new (class Mine extends Base {})(), methods);

/** Pushes each word as a buffer, and throws at a word that is `!`. */
function splitWords(_ctx, message, out) {
  for (const word of message.toString().match(/\S+/g) ?? []) {
    if (word === '!') throw new Error('no shouting');
    out.push(pooled(word));
  }
}

describe('MessageToMessageDecoder', () => {
  const words = () =>
    subclass(MessageToMessageDecoder, { decode: splitWords, acceptInboundMessage: isBuffer });

  test('passes on what decode pushed, ahead of its error, and what it does not accept', () => {
    const { channel, seen, feed } = recordingChannel(words());
    feed('a b', 'c ! d');
    channel.writeInbound(5);
    expect(seen).toEqual(['a', 'b', 'c', { error: 'ERR_MILLRACE_DECODER' }, 5]);
  });

  test('with autoRead off, asks for more only after a batch that gave nothing', () => {
    const counter = readCounter();
    const { channel } = recordingChannel([counter, words()]);
    channel.setOption('autoRead', false);
    counter.reads = 0;
    channel.writeInbound(pooled('a'), pooled(' '));
    expect(counter.reads).toBe(0);
    channel.writeInbound(pooled(' '), pooled(' '));
    expect(counter.reads).toBe(1);
  });

  test.each([
    [1, ' '],
    [0, 'a'],
  ])('with autoRead off, asks %i times if it removes itself over %j', (reads, input) => {
    function decode(ctx, message, out) {
      splitWords(ctx, message, out);
      ctx.pipeline.remove(this);
    }
    const counter = readCounter();
    const { channel, feed } = recordingChannel([counter, Object.assign(words(), { decode })]);
    channel.setOption('autoRead', false);
    counter.reads = 0;
    feed(input);
    expect(counter.reads).toBe(reads);
  });
});

describe('MessageToMessageEncoder', () => {
  const words = () =>
    subclass(MessageToMessageEncoder, { encode: splitWords, acceptOutboundMessage: isBuffer });

  test('completes a write when all of its parts are written', () => {
    const channel = new EmbeddedChannel(words());
    const future = channel.write(pooled('a b'));
    expect(future.isDone).toBe(false);
    channel.writeOutbound(5);
    expect(future.isSuccess).toBe(true);
    expect([1, 2, 3].map(() => consume(channel.readOutbound()))).toEqual(['a', 'b', 5]);
  });

  test('fails a write if one of its parts fails', async () => {
    const channel = new EmbeddedChannel(words());
    const future = channel.write(pooled('a b')).then();
    channel.close();
    await expect(future).rejects.toMatchObject({ code: 'ERR_MILLRACE_CLOSED_CHANNEL' });
  });

  test.each([
    ['a !', /Mine failed: no shouting/],
    [' ', /must give a message/],
  ])('writes nothing of %j', (text, pattern) => {
    const channel = new EmbeddedChannel(words());
    expect(() => channel.writeOutbound(pooled(text))).toThrow(pattern);
    expect(channel.finish()).toBe(false);
  });
});

describe('MessageToByteEncoder', () => {
  test('writes what it accepts as bytes, and releases it', () => {
    const encode = (_ctx, message, out) => out.writeString('>').writeBytes(message);
    const encoder = subclass(MessageToByteEncoder, { encode, acceptOutboundMessage: isBuffer });
    const channel = new EmbeddedChannel(encoder);
    channel.writeOutbound(pooled('a'), 5);
    expect([1, 2].map(() => consume(channel.readOutbound()))).toEqual(['>a', 5]);
  });

  test.each([
    ['throws', (_ctx, _message, out) => out.writeInt('x')],
    ['is async', async () => {}],
  ])('fails only that write if encode %s', (_name, encode) => {
    const channel = new EmbeddedChannel(subclass(MessageToByteEncoder, { encode }));
    expect(thrownBy(() => channel.writeOutbound(pooled('a'))).code).toBe('ERR_MILLRACE_ENCODER');
    expect(channel.isOpen).toBe(true);
    expect(channel.finish()).toBe(false);
  });
});
