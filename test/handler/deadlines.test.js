// A deadline is judged after the input that is waiting, and never counts a pause of our own.
const { once } = require('node:events');
const { Worker } = require('node:worker_threads');
const {
  HAProxyMessageDecoder,
  LineBasedFrameDecoder,
  ReadTimeoutHandler,
  TlsHandler,
  toDuplex,
  WriteTimeoutHandler,
} = require('millrace');
const { closing } = require('../support/closing');
const { inChild, nextTurn, sleep, until } = require('../support/helpers');
const { connect, netListen, pair, SMALL_BUFFER } = require('../support/streams');
const { certs } = require('./tls/support');

const LIMIT = 200;

/** Blocks the thread for longer than the limit. Timers are the first that run afterwards. */
async function block(before) {
  await nextTurn();
  const result = before();
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1.5 * LIMIT);
  return result;
}

/** A server that goes on while this thread is blocked. */
async function serveInWorker(module, options) {
  const source = `
    const server = require('${module}').createServer(${JSON.stringify(options)}, (socket) => {
      socket.on('error', () => {}).resume();
    });
    server.listen(0, '127.0.0.1', () => {
      require('node:worker_threads').parentPort.postMessage(server.address().port);
    });`;
  const worker = new Worker(source, { eval: true });
  closing({ close: () => worker.terminate() });
  return { host: '127.0.0.1', port: (await once(worker, 'message'))[0] };
}

describe('a peer that acts in time, while the thread is blocked, does not meet', () => {
  test('connectTimeout', async () => {
    const { address } = await netListen();
    const { channel } = await block(() => connect(address, { options: { connectTimeout: LIMIT } }));
    expect(channel.isActive).toBe(true);
  });

  test('ReadTimeoutHandler', async () => {
    const { channel, peer, seen } = await pair();
    await block(() => {
      channel.pipeline.addFirst(new ReadTimeoutHandler({ timeout: LIMIT }));
      peer.write('in time');
    });
    await until(() => seen.length > 0 || !channel.isOpen);
    expect([String(seen.bytes), seen.errors]).toEqual(['in time', []]);
  });

  test('WriteTimeoutHandler', async () => {
    const handlers = [new WriteTimeoutHandler({ timeout: LIMIT })];
    const initializer = ({ pipeline }) => pipeline.addLast(...handlers);
    const address = await serveInWorker('node:net', {});
    const { channel, seen } = await connect(address, { initializer, options: SMALL_BUFFER });
    await block(() => {
      while (channel.writeAndFlush(Buffer.alloc(16 * 1024)).isDone);
    });
    await until(() => channel.pendingBytes === 0);
    expect([channel.isOpen, seen.errors]).toEqual([true, []]);
  });

  test("the PROXY header's timeout", async () => {
    const { channel, peer, seen } = await pair();
    await block(() => {
      channel.pipeline.addFirst(new HAProxyMessageDecoder({ timeout: LIMIT }), {
        channelRead: (ctx, header) => void (header.release(), ctx.fireChannelRead('header')),
      });
      peer.write('PROXY UNKNOWN\r\n');
    });
    await until(() => seen.messages.length > 0 || !channel.isOpen);
    expect([seen.messages, seen.errors]).toEqual([['header'], []]);
  });

  test('handshakeTimeout', async () => {
    const { channel } = await connect(await serveInWorker('node:tls', certs.server));
    const tls = new TlsHandler({ ca: certs.ca, handshakeTimeout: LIMIT });
    await block(() => void channel.pipeline.addFirst(tls));
    await tls.handshakeFuture;
    expect(tls.authorized).toBe(true);
  });

  test("a Duplex's timeout", async () => {
    const { channel, peer, seen } = await pair();
    channel.pipeline.remove(seen);
    const duplex = toDuplex(channel);
    const first = new Promise((resolve) => {
      for (const event of ['data', 'timeout']) duplex.once(event, () => resolve(event));
    });
    await block(() => void (duplex.setTimeout(LIMIT), peer.write('in time')));
    expect(await first).toBe('data');
  });
});

test('a pause at maxConcurrency is not the silence of the peer, but what follows it is', async () => {
  let lines = 0;
  const slow = {
    async channelRead(_ctx, line) {
      line.release();
      await sleep(lines++ === 0 ? 2 * LIMIT : 0);
    },
  };
  const { channel, peer, seen } = await pair({ options: { maxConcurrency: 1 } });
  channel.pipeline.addFirst(
    new ReadTimeoutHandler({ timeout: LIMIT }),
    new LineBasedFrameDecoder(),
    slow,
  );
  peer.write('line\n'.repeat(20));
  await channel.closeFuture;
  expect([lines, seen.errors.map(({ code }) => code)]).toEqual([20, ['ERR_MILLRACE_READ_TIMEOUT']]);
});

test.each(['before', 'after'])(
  "I/O goes on under node:test's timers, faked %s the import",
  async (when) => {
    const main = async (millrace, { when, server }) => {
      const { mock } = require('node:test');
      mock.timers.enable();
      if (when === 'before') {
        for (const name of Object.keys(require.cache)) delete require.cache[name];
        millrace = require('millrace');
      }
      const { bindTcp, Bootstrap, ReadTimeoutHandler, TlsHandler } = millrace;
      const log = [];
      const echo = { sharable: true, channelRead: (ctx, data) => ctx.writeAndFlush(data) };
      const listener = await bindTcp({
        host: '127.0.0.1',
        initializer: ({ pipeline }) =>
          pipeline.addLast(new TlsHandler({ isServer: true, ...server }), echo),
      });
      const channel = await new Bootstrap().connect(listener.address);
      await new Promise((resolve) => {
        channel.pipeline.addLast(
          new TlsHandler({ rejectUnauthorized: false }),
          new ReadTimeoutHandler({ timeout: 5000 }),
          {
            channelRead(ctx, data) {
              log.push(data.toString());
              data.release();
              mock.timers.tick(5000);
            },
            exceptionCaught: (_ctx, { code }) => log.push(code),
            channelInactive: resolve,
          },
        );
        channel.writeAndFlush('echo');
      });
      await listener.close();
      return log;
    };
    const log = await inChild(main, { argument: { when, server: certs.server } });
    expect(log).toEqual(['echo', 'ERR_MILLRACE_READ_TIMEOUT']);
  },
);
