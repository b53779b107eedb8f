const { ByteToMessageCodec, EmbeddedChannel, MessageToMessageCodec } = require('millrace');
const { consume, expectAtEverySplit, pooled, recordingChannel } = require('../support/decoding');

class ShortCodec extends ByteToMessageCodec {
  decode(_ctx, input, out) {
    if (input.isReadable(2)) out.push(input.readShort());
  }
  acceptOutboundMessage(message) {
    return typeof message === 'number';
  }
  encode(_ctx, message, out) {
    out.writeShort(message);
  }
}

class DigitsCodec extends MessageToMessageCodec {
  decode(_ctx, message, out) {
    out.push(...String(message));
  }
  encode(_ctx, message, out) {
    out.push(...Array.from(message.toString(), Number));
  }
}

function written(channel) {
  const all = [];
  for (let message; (message = channel.readOutbound());) all.push(consume(message));
  return all;
}

describe('ByteToMessageCodec', () => {
  test('decodes at every split, and gives the rest to decodeLast at the close', () => {
    const decodeLast = (_ctx, input, out) => out.push(input.readByte());
    const make = () => Object.assign(new ShortCodec(), { decodeLast });
    expectAtEverySplit(make, '\0\x01\0\x02\x03', [1, 2, 3]);
  });

  test('encodes what it accepts, and an error fails only that write and names the class', async () => {
    const channel = new EmbeddedChannel(new ShortCodec());
    await expect(channel.write(0.5)).rejects.toMatchObject({
      code: 'ERR_MILLRACE_ENCODER',
      message: expect.stringContaining('ShortCodec failed'),
    });
    channel.writeOutbound(0x6162, pooled('raw'));
    expect(written(channel)).toEqual(['ab', 'raw']);
  });

  test('hands on its undecoded bytes when it is removed, and stops encoding', () => {
    const { channel, feed, seen } = recordingChannel(new ShortCodec());
    feed('\0\x01z');
    channel.pipeline.remove(ShortCodec);
    channel.writeOutbound(7);
    expect([seen, written(channel)]).toEqual([[1, 'z'], [7]]);
  });

  test('can reply through its own encoder from inside decode', () => {
    const decode = (ctx, input) => void ctx.channel.writeAndFlush(input.readByte() + 0x6100);
    const { channel, feed } = recordingChannel(Object.assign(new ShortCodec(), { decode }));
    feed('xy');
    expect(written(channel)).toEqual(['ax', 'ay']);
  });

  test("takes the decoder's options, and cannot be sharable", () => {
    const single = recordingChannel(new ShortCodec({ singleDecode: true }));
    expect(single.feed('\0\x01\0\x02')).toEqual([1]);
    single.channel.finish();
    expect(single.seen).toEqual([1, 2]);
    expect(() => new ShortCodec({ nope: 1 })).toThrow(/ShortCodec.*nope/);
    const { channel, errors } = recordingChannel([]);
    channel.pipeline.addFirst(Object.assign(new ShortCodec(), { sharable: true }));
    expect(errors[0].message).toContain('cannot be sharable');
  });
});

describe('MessageToMessageCodec', () => {
  test('works in both directions in a chain, and releases what it takes', () => {
    const channel = new EmbeddedChannel();
    channel
      .chain()
      .add(new ShortCodec())
      .add(new DigitsCodec())
      .respond((digit) => pooled(digit + digit));
    channel.writeInbound(pooled('\0\x0c'));
    expect(written(channel)).toEqual(['\0\x01', '\0\x01', '\0\x02', '\0\x02']);
  });

  test('lets pass what it does not accept, in each direction', () => {
    const codec = Object.assign(new DigitsCodec(), {
      acceptInboundMessage: (message) => message !== 12,
      acceptOutboundMessage: (message) => message !== 34,
    });
    const { channel, seen } = recordingChannel(codec);
    channel.writeInbound(12, 34);
    channel.writeOutbound(12, 34);
    expect(seen).toEqual([12, '3', '4']);
    expect(written(channel)).toEqual([1, 2, 34]);
  });

  test('fails a write that gives no message, or that follows the close', async () => {
    const channel = new EmbeddedChannel(new DigitsCodec());
    await expect(channel.write(pooled(''))).rejects.toThrow('DigitsCodec failed: encode() must');
    const queued = channel.write(pooled('12'));
    channel.close();
    await expect(queued).rejects.toMatchObject({ code: 'ERR_MILLRACE_CLOSED_CHANNEL' });
  });
});
