// What the codecs say of bytes that they drop, and of a user's mistakes.
const {
  ByteToMessageDecoder,
  LineBasedFrameDecoder,
  SimpleChannelInboundHandler,
} = require('millrace');
const { recordingChannel } = require('../support/decoding');
const { inChild, thrownBy } = require('../support/helpers');
const { pair } = require('../support/streams');

/** The warnings of `scene(millrace, feed)`. It runs in a child, since a thread emits only a few. */
function warningsOf(scene) {
  return inChild(`async (m) => {
    const warnings = [];
    process.on('warning', ({ code, message }) => warnings.push(code + ' ' + message));
    const feed = (handlers, ...messages) => {
      const channel = new m.EmbeddedChannel(...[handlers].flat());
      for (const each of messages) {
        channel.writeInbound(typeof each === 'string' ? m.Unpooled.copiedBuffer(each) : each);
      }
      channel.finishAndReleaseAll();
    };
    await (${scene})(m, feed);
    await new Promise(setImmediate);
    return warnings;
  }`);
}

const matching = (...patterns) => patterns.map((pattern) => expect.stringMatching(pattern));

describe('input that ends inside a frame', () => {
  test('is a warning of each frame decoder, with the bytes lost and the option', async () => {
    const warnings = await warningsOf((m, feed) => {
      feed(new m.LineBasedFrameDecoder(), 'one\ntwo');
      feed(new m.LineBasedFrameDecoder(), 'one\rtwo\r');
      feed(new m.DelimiterBasedFrameDecoder({ delimiters: [';'] }), 'a;b');
      feed(new m.FixedLengthFrameDecoder({ frameLength: 3 }), 'abcde');
      feed(new m.LengthFieldBasedFrameDecoder(), '\0\0\0\x05ab');
    });
    expect(warnings).toEqual(
      matching(
        /^MILLRACE_PARTIAL_FRAME LineBasedFrameDecoder discarded 3 bytes.*partialFrame.*'discard'$/,
        /8 bytes.*partialFrame.*CR alone/,
        /1 byte:.*partialFrame/,
        /2 bytes.*partialFrame/,
        /6 bytes.*partialFrame to 'fail'/,
      ),
    );
  });

  test("is a warning of a user's decoder that has no decodeLast", async () => {
    const warnings = await warningsOf((m, feed) => {
      class Pairs extends m.ByteToMessageDecoder {
        decode(_ctx, input, out) {
          if (input.isReadable(2)) out.push(input.readString(2));
        }
      }
      feed(new Pairs(), 'abc');
      const decode = (_ctx, input, out) => out.push(input.readInt());
      feed(Object.assign(new (class extends m.ReplayingDecoder {})(), { decode }), 'abcdef');
    });
    expect(warnings).toEqual(
      matching(
        /Pairs discarded 1 byte.*decodeLast/,
        /anonymous ReplayingDecoder discarded 2 bytes/,
      ),
    );
  });

  test('is a warning for half a code unit of UTF-16', async () => {
    const warnings = await warningsOf((m, feed) => {
      feed(new m.StringDecoder({ encoding: 'utf16le' }), 'a\0b');
    });
    expect(warnings).toEqual(matching(/StringDecoder discarded 1 byte.*fatal/));
  });

  test('is no warning if the user has said what to do, or nothing is lost', async () => {
    const warnings = await warningsOf((m, feed) => {
      feed(new m.LineBasedFrameDecoder(), 'one\n');
      feed(new m.LineBasedFrameDecoder({ partialFrame: 'discard' }), 'one\rtwo');
      feed(new m.LineBasedFrameDecoder({ partialFrame: 'emit' }), 'one');
      feed(new m.LengthFieldBasedFrameDecoder({ partialFrame: 'discard' }), '\0');
      feed(Object.assign(new m.ByteToMessageDecoder(), { decode() {}, decodeLast() {} }), 'one');
    });
    expect(warnings).toEqual([]);
  });

  test('is a warning when a peer ends, and only an error when it resets', async () => {
    const warnings = await warningsOf(async (m) => {
      for (const [text, leave] of [
        ['\nend', 'end'],
        ['\nreset', 'resetAndDestroy'],
      ]) {
        let gone;
        const server = await m.bindTcp({
          host: '127.0.0.1',
          initializer({ pipeline }) {
            pipeline.addLast(new m.LineBasedFrameDecoder(), {
              channelRead: (_ctx, line) => void (line.release(), peer[leave]()),
              channelInactive: () => gone(),
              exceptionCaught() {},
            });
          },
        });
        const peer = require('node:net').connect(server.address.port, '127.0.0.1');
        peer.write(text);
        await new Promise((resolve) => (gone = resolve));
        await server.close();
      }
    });
    expect(warnings).toEqual(matching(/discarded 3 bytes/));
  });
});

describe('a codec in the wrong place warns once, with the remedy', () => {
  test('on datagrams', async () => {
    const warnings = await warningsOf((m, feed) => {
      const packets = () => ['a\n', 'b\n'].map((text) => new m.DatagramPacket(text));
      feed(new m.StringDecoder(), ...packets());
      feed(new m.LineBasedFrameDecoder(), ...packets());
      feed(new m.HAProxyMessageDecoder(), ...packets());
      feed(new m.SnappyFrameDecoder(), ...packets());
    });
    expect(warnings).toEqual(
      matching(
        /^MILLRACE_MISPLACED_CODEC StringDecoder.*packet\.content\.toString/,
        /LineBasedFrameDecoder.*DatagramFrameDecoder/,
        /HAProxyMessageDecoder.*HAProxyDatagramDecoder/,
        /SnappyFrameDecoder.*packet\.content/,
      ),
    );
  });

  test('on a stream', async () => {
    const warnings = await warningsOf((m, feed) => {
      feed(new m.DatagramFrameDecoder(new m.LineBasedFrameDecoder()), 'a\n', 'b\n');
      feed(new m.HAProxyDatagramDecoder(), 'a', 'b');
      feed([new m.StringDecoder(), new m.LineBasedFrameDecoder()], 'a\n', 'b\n');
      feed([new m.LineBasedFrameDecoder(), new m.StringDecoder({ encoding: 'utf16le' })], 'a\0\n');
      feed([new m.LineBasedFrameDecoder(), new m.StringDecoder()], 'a\n');
    });
    expect(warnings).toEqual(
      matching(
        /DatagramFrameDecoder.*the frame decoder itself/,
        /HAProxyDatagramDecoder.*HAProxyMessageDecoder/,
        /StringDecoder.*add the frame decoder first/,
        /UTF-16.*DelimiterBasedFrameDecoder/,
      ),
    );
  });
});

describe('a frame that a later handler releases twice', () => {
  const BLAME = /^A later handler released a frame of LineBasedFrameDecoder twice.*retain\(\)/;
  const echo = (method) =>
    Object.assign(new SimpleChannelInboundHandler(), {
      messageReceived: (ctx, frame) => void ctx[method](frame),
      channelReadComplete: (ctx) => ctx.flush(),
    });

  test.each(['writeAndFlush', 'write'])('by %s without retain names the remedy', async (method) => {
    const { peer, seen } = await pair({ handlers: [new LineBasedFrameDecoder(), echo(method)] });
    peer.write('hello\n');
    await seen.saw('exceptionCaught');
    expect(seen.errors[0].message).toMatch(/SimpleChannelInboundHandler.*retain\(\)/);
    expect(seen.errors[0].message).not.toMatch(/decode\(\)/);
  });

  test('is blamed on that handler', () => {
    const twice = { channelRead: (_ctx, frame) => void frame.release(2) };
    const { channel, errors, feed } = recordingChannel([new LineBasedFrameDecoder(), twice]);
    feed('a\nb\n');
    expect(errors.map(({ message }) => message)).toEqual(matching(BLAME));
    expect(channel.isOpen).toBe(false);
  });

  test.each([
    ['read', ({ feed }) => feed('c\n')],
    ['close', ({ channel }) => channel.finish()],
  ])('between reads is blamed on it at the next %s', (_name, goOn) => {
    const recording = recordingChannel(new LineBasedFrameDecoder(), (frame) => frame);
    const [frame] = recording.feed('a\nbbbb');
    frame.release(2);
    goOn(recording);
    expect(recording.errors.map(({ message }) => message)).toEqual(matching(BLAME));
  });
});

test('a class with no name goes by that of its base', () => {
  const make = (Base, options) => new (class extends Base {})(options);
  const decoder = Object.assign(make(ByteToMessageDecoder), { decode: () => JSON.parse('{') });
  const { channel, errors, feed } = recordingChannel(decoder);
  feed('a');
  channel.finish();
  expect(errors[0].message).toMatch(/^anonymous ByteToMessageDecoder failed/);
  expect(thrownBy(() => make(LineBasedFrameDecoder, { size: 1 })).message).toMatch(
    /^anonymous LineBasedFrameDecoder: unknown option/,
  );
});
