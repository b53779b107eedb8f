const dgram = require('node:dgram');
const { once } = require('node:events');
const net = require('node:net');
const { text } = require('node:stream/consumers');
const {
  bindUdp,
  ChannelInputShutdownEvent,
  DatagramFrameDecoder,
  HAProxyDatagramDecoder,
  HAProxyMessageDecoder,
  LengthFieldBasedFrameDecoder,
  LengthFieldPrepender,
  LineBasedFrameDecoder,
  StringDecoder,
} = require('millrace');
const { consume } = require('../support/decoding');
const { deferred, inChild } = require('../support/helpers');
const { listen: listenWith } = require('../support/streams');
const { TCP4_HEX, v2 } = require('./haproxy/support');

/** Writes back what `reply` makes of each message, and ends its output when the input has. */
const replier = (reply) => ({
  channelRead: (ctx, message) => ctx.writeAndFlush(reply(message)),
  userEventTriggered(ctx, event) {
    if (event instanceof ChannelInputShutdownEvent) ctx.channel.shutdownOutput();
  },
});

async function listen(initializer, childOptions) {
  return (await listenWith({ initializer, childOptions })).address;
}

describe('over TCP', () => {
  /** Resolves to all that the handlers send back to a client that sends `input` and its end. */
  async function converse(makeHandlers, input) {
    const initializer = ({ pipeline }) => pipeline.addLast(...makeHandlers());
    return text(net.connect(await listen(initializer, { allowHalfOpen: true })).end(input));
  }

  test.each(['merge', 'composite'])(
    'frames that span reads come back whole: %s',
    async (cumulator) => {
      const frames = Array.from({ length: 300 }, (_, i) => {
        const size = ((i * 7919) % 20_000) & 0x7f7f;
        return `\0\0${String.fromCharCode(size >> 8, size & 0xff)}${String(i % 10).repeat(size)}`;
      }).join('');
      const handlers = () => [
        new LengthFieldBasedFrameDecoder({ initialBytesToStrip: 4, cumulator }),
        new LengthFieldPrepender(),
        replier((frame) => frame),
      ];
      expect((await converse(handlers, frames)) === frames).toBe(true);
    },
  );

  test('a last line without an ending is answered before the half-close is acted on', async () => {
    const handlers = () => [
      new LineBasedFrameDecoder({ partialFrame: 'emit' }),
      new StringDecoder(),
      replier((line) => `<${line}>`),
    ];
    expect(await converse(handlers, 'é\r\n€')).toBe('<é><€>');
  });

  test('with autoRead off, one read() is enough for a frame that takes many', async () => {
    const frame = deferred();
    const reader = {
      channelActive: (ctx) => ctx.read(),
      channelRead: (_ctx, line) => frame.resolve(consume(line).length),
    };
    const lines = new LineBasedFrameDecoder({ maxLength: 500_000 });
    const address = await listen(({ pipeline }) => pipeline.addLast(lines, reader), {
      autoRead: false,
    });
    const socket = net.connect(address).end(`${'x'.repeat(500_000)}\n`);
    expect(await frame).toBe(500_000);
    socket.destroy();
  });

  test('a PROXY header and its payload in one write arrive in order', async () => {
    const show = (message) => {
      const value = consume(message);
      return `<${value.sourceAddress ?? value}>`;
    };
    const handlers = () => [new HAProxyMessageDecoder(), replier(show)];
    const input = Buffer.concat([v2('2111', TCP4_HEX), Buffer.from('hello')]);
    expect(await converse(handlers, input)).toBe('<192.0.2.1><hello>');
  });

  test.each([
    ['bad', 'PROXY TCP5\r\n', 0, 'ERR_MILLRACE_HAPROXY_PROTOCOL'],
    ['late', '', 20, 'ERR_MILLRACE_HAPROXY_TIMEOUT'],
  ])('a %s PROXY header ends the connection', async (_name, input, timeout, code) => {
    const codes = [];
    const noter = { exceptionCaught: (_ctx, error) => codes.push(error.code) };
    const decoder = new HAProxyMessageDecoder({ timeout });
    const socket = net.connect(await listen(({ pipeline }) => pipeline.addLast(decoder, noter)));
    socket.write(input);
    expect([await text(socket), codes]).toEqual(['', [code]]);
  });
});

test('lines in a datagram with a PROXY header are answered through the proxy', async () => {
  const answer = (packet) => packet.reply(`${packet.header.sourcePort} ${consume(packet.content)}`);
  const server = await bindUdp({
    host: '127.0.0.1',
    initializer({ pipeline }) {
      const lines = new DatagramFrameDecoder(new LineBasedFrameDecoder());
      pipeline.addLast(new HAProxyDatagramDecoder(), lines, replier(answer), {
        exceptionCaught() {},
      });
    },
  });
  const proxy = dgram.createSocket('udp4');
  proxy.connect(server.address.port, '127.0.0.1');
  await once(proxy, 'connect');
  proxy.send('no header\n');
  proxy.send([v2('2112', TCP4_HEX), 'hello\n']);
  expect(String(await once(proxy, 'message').then(([reply]) => reply))).toBe('1234 hello');
  proxy.close();
  await server.close();
});

test('a PROXY message that is dropped unreleased is reported, and a refused one is not', async () => {
  const main = async ({ HAProxyMessage, ResourceLeakDetector }) => {
    const types = [];
    ResourceLeakDetector.level = 'paranoid';
    ResourceLeakDetector.onLeak((leak) => types.push(leak.type));
    await Promise.allSettled(
      [{ sourcePort: 1 }, {}].map(async (each) => void new HAProxyMessage(each)),
    );
    new HAProxyMessage({ tlvs: [{ type: 1, content: 'h2' }] }).release();
    for (let turns = 0; turns < 5 || types.length === 0; turns++) {
      globalThis.gc();
      await new Promise(setImmediate);
    }
    return types;
  };
  expect(await inChild(main, { flags: ['--expose-gc'] })).toEqual(['HAProxyMessage']);
});
