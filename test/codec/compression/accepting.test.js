// Which messages a compression encoder takes.
const { DatagramPacket, EmbeddedChannel, FileRegion, ZlibEncoder } = require('millrace');
const { failureOf, pair, readFrom } = require('../../support/streams');
const { CODECS, decompress, pooled, take, takeAll } = require('./support');
const { ZLIB_CODECS } = require('./zlib-support');

afterEach(() => jest.restoreAllMocks());

describe.each([...Object.values(CODECS), { ...ZLIB_CODECS.gzip, Encoder: ZlibEncoder }])(
  'the $format encoder',
  (codec) => {
    const accepting = (accept) =>
      Object.assign(new codec.Encoder(), { acceptOutboundMessage: accept });

    test('accepts bytes and strings by default', () => {
      const encoder = new codec.Encoder();
      const buffer = pooled();
      const verdicts = [buffer, Buffer.of(1), 'x', {}].map((each) =>
        encoder.acceptOutboundMessage(each),
      );
      expect(verdicts).toEqual([true, true, true, false]);
      buffer.release();
    });

    test('passes on what it refuses, untouched and in order, also after its end', () => {
      const [refused, other] = [pooled('plain'), {}];
      const encoder = accepting((message) => message !== refused);
      const channel = new EmbeddedChannel(encoder);
      channel.writeOutbound('before', refused.retain(), other);
      const before = take(channel.readOutbound());
      expect(channel.readOutbound()).toBe(refused);
      expect(channel.readOutbound()).toBe(other);
      refused.release();
      encoder.close();
      const end = takeAll(() => channel.readOutbound());
      expect(decompress(codec, [before, ...end]).toString()).toBe('before');
      channel.writeOutbound(refused);
      expect(take(channel.readOutbound()).toString()).toBe('plain');
      channel.finish();
    });

    test('fails the write, and releases it, if acceptOutboundMessage throws', async () => {
      const cause = new Error('no');
      const channel = new EmbeddedChannel(
        accepting(() => {
          throw cause;
        }),
      );
      const message = pooled();
      expect(await failureOf(channel.write(message))).toMatchObject({
        code: 'ERR_MILLRACE_ENCODER',
        cause,
      });
      expect(message.refCnt).toBe(0);
      channel.finishAndReleaseAll();
    });

    test('fails a FileRegion alone, even if a subclass refuses it', async () => {
      const encoder = accepting((message) => typeof message === 'string');
      const { channel, peer } = await pair({ handlers: [encoder] });
      channel.write('a');
      const error = await failureOf(channel.write(new FileRegion(__filename)));
      expect(error.code).toBe('ERR_MILLRACE_UNSUPPORTED_MESSAGE');
      expect(error.message).toMatch(/FileRegion.*ChunkedWriteHandler/);
      channel.write('b');
      channel.close();
      expect(decompress(codec, await readFrom(peer)).toString()).toBe('ab');
    });

    test('warns once that datagrams pass uncompressed', () => {
      const warnings = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
      const channel = new EmbeddedChannel(new codec.Encoder());
      const packets = ['a', 'b'].map(
        (text) => new DatagramPacket(pooled(text), { host: '127.0.0.1', port: 9 }),
      );
      channel.writeOutbound(...packets);
      expect(channel.readOutbound()).toBe(packets[0]);
      packets[0].release();
      channel.finishAndReleaseAll();
      expect(warnings.mock.calls.map(([{ code }]) => code)).toEqual(['MILLRACE_MISPLACED_CODEC']);
    });
  },
);
