/**
 * jsdom replaces or removes many of Node's globals, and has packages load their builds for browsers.
 *
 * @jest-environment jsdom
 */
// The package that makes the certificates cannot run under jsdom.
jest.mock('./support/certificates', () => ({
  makeCertificates: () =>
    require('./support/helpers').inChild(() =>
      require('./test/support/certificates').makeCertificates(),
    ),
}));

const { once } = require('node:events');
const millrace = require('millrace');
const dgram = require('millrace/dgram');
const { CODECS, compress, decompress, sample } = require('./codec/compression/support');
const { dial, LAYERS, lines, serve, TCP } = require('./service/support');
const { closing } = require('./support/closing');
const { deferred } = require('./support/helpers');

const echo = (chain) => lines(chain).respond(async (line) => `${line}\n`);

test('a pool closes a channel after its idleTimeout', async () => {
  const { address } = await serve(TCP, echo);
  const bootstrap = new millrace.Bootstrap();
  const pool = closing(new millrace.SimpleChannelPool({ bootstrap, address, idleTimeout: 5 }));
  const channel = await pool.acquire();
  await pool.release(channel);
  await channel.closeFuture;
  expect(channel.isOpen).toBe(false);
});

test.each(LAYERS)('a request with a timeout and a signal is answered over $name', async (layer) => {
  const client = lines(await dial(await serve(layer, echo))).requester({ timeout: 50_000 });
  const { signal } = new AbortController();
  expect(await client.request('hello\n', { signal })).toBe('hello');
});

test("a call's signal aborts when its channel closes", async () => {
  const aborted = deferred();
  const served = await serve(TCP, (chain) =>
    lines(chain).respond((_line, { signal, channel }) => {
      signal.addEventListener('abort', () => aborted.resolve(signal.reason.code));
      channel.close();
    }),
  );
  (await dial(served)).channel.writeAndFlush('hello\n');
  expect(await aborted).toBe('ERR_MILLRACE_CLOSED_CHANNEL');
});

test.each([false, true])(
  'a task follows fake timers, with legacyFakeTimers %s',
  (legacyFakeTimers) => {
    jest.useFakeTimers({ legacyFakeTimers });
    try {
      const task = jest.fn();
      new millrace.EmbeddedChannel({ handlerAdded: (ctx) => void ctx.schedule(1000, task) });
      jest.advanceTimersByTime(1000);
      expect(task).toHaveBeenCalledTimes(1);
    } finally {
      jest.useRealTimers();
    }
  },
);

test('a socket of millrace/dgram is closed by its signal', async () => {
  const controller = new AbortController();
  const socket = dgram.createSocket({ type: 'udp4', signal: controller.signal });
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  socket.send(Buffer.from('ping'), socket.address().port, '127.0.0.1');
  expect(String((await once(socket, 'message'))[0])).toBe('ping');
  controller.abort();
  await once(socket, 'close');
});

test.each(Object.values(CODECS))('$format compresses blocks that its package takes', (codec) => {
  const plain = sample(100_000);
  expect(decompress(codec, compress(codec, plain)).equals(plain)).toBe(true);
});
