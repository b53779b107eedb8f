// With autoRead off, a read() must end in a message, however many handlers hold input on the way.
const millrace = require('millrace');
const { until } = require('../support/helpers');
const { pair } = require('../support/streams');
const { Wire } = require('./node-side');

const { LineBasedFrameDecoder, SnappyFrameDecoder, StringDecoder } = millrace;

class WholeLines extends millrace.MessageToMessageDecoder {
  #text = '';

  decode(ctx, piece, out) {
    const lines = (this.#text + piece).split('\n');
    this.#text = lines.pop();
    out.push(...lines);
  }
}

test.each([
  ['bytes', () => [new LineBasedFrameDecoder(), new StringDecoder()]],
  ['messages', () => [new StringDecoder(), new WholeLines()]],
])(
  'a read() from channelRead outlasts a block that a decoder of %s only keeps',
  async (_, make) => {
    const lines = [];
    const handler = {
      channelActive: (ctx) => ctx.read(),
      channelRead(ctx, line) {
        lines.push(line);
        ctx.read();
      },
    };
    const handlers = [new SnappyFrameDecoder(), ...make(), handler];
    const { peer } = await pair({ options: { autoRead: false }, handlers });
    const wire = new Wire({ compression: 'snappy' });
    const blocks = ['one\n', 't', 'w', 'o\n'].map((text) => wire.encode([Buffer.from(text)]));
    peer.write(Buffer.concat(blocks));
    await until(() => lines.length === 2, 5000);
    expect(lines).toEqual(['one', 'two']);
  },
);
