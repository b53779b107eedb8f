// A pool on a thread that is blocked while its server, in another process, goes on.
const { Bootstrap, FixedChannelPool } = require('millrace');
const { closing } = require('../support/closing');
const { deferred, nextTurn } = require('../support/helpers');
const { startServer, stopPrograms } = require('../support/programs');
const { counts, makePool } = require('./support');

const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

/** Answers `ping`, closes on `quit`, and says goodbye and closes on `bye`. */
function serve() {
  const server = require('node:net').createServer((socket) => {
    socket.on('error', () => {});
    socket.on('data', (data) => {
      if (String(data) === 'ping') socket.write('pong');
      else socket.end(String(data) === 'bye' ? 'goodbye' : '');
    });
  });
  server.listen(0, '127.0.0.1', () => console.log(`port ${server.address().port}`));
}

describe('after the thread has been blocked', () => {
  afterEach(stopPrograms);

  async function poolToServer(options) {
    const { address } = await startServer([process.execPath, '-e', `(${serve})()`]);
    const bootstrap = new Bootstrap();
    return closing(new FixedChannelPool({ bootstrap, address, maxConnections: 1, ...options }));
  }

  /** Resolves to the answer, or to nothing if the channel closes. */
  function ping(channel) {
    const answer = deferred();
    channel.pipeline.addLast({
      channelRead(ctx, message) {
        ctx.pipeline.remove(this);
        answer.resolve(message.toString());
        message.release();
      },
      channelInactive: () => answer.resolve(),
      exceptionCaught() {},
    });
    channel.writeAndFlush('ping');
    return answer;
  }

  test.each([
    ['quit', { idleTimeout: 100 }],
    ['quit', {}],
    ['bye', {}],
  ])('a channel that the server closed on %s is not lent, with %j', async (word, options) => {
    const pool = await poolToServer(options);
    await pool.use(ping);
    await pool.use((channel) => channel.writeAndFlush(word));
    block(500);
    expect(await pool.use(ping)).toBe('pong');
  });

  test('nor is one that goes straight from its borrower to a waiter', async () => {
    const pool = await poolToServer();
    const first = pool.use(async (channel) => {
      await ping(channel);
      await channel.writeAndFlush('quit');
      block(500);
    });
    expect(await Promise.all([first, pool.use(ping)])).toEqual([undefined, 'pong']);
  });

  test('a channel that is still open is lent again', async () => {
    const pool = await poolToServer();
    const channel = await pool.use((lent) => lent);
    block(100);
    expect(await pool.use((lent) => lent === channel)).toBe(true);
  });

  test('an answer that came in time frees its channel before acquireTimeout is judged', async () => {
    const pool = await poolToServer({ acquireTimeout: 200 });
    const channel = await pool.acquire();
    await nextTurn();
    const waiter = pool.use(ping);
    ping(channel).then(() => pool.release(channel));
    block(500);
    expect(await waiter).toBe('pong');
  });

  test('a channel that is past idleTimeout is neither lent nor counted as warm', async () => {
    const { pool, connects } = makePool({ idleTimeout: 20 });
    await pool.warmUp(2);
    block(40);
    expect(await pool.use((lent) => lent === connects[2]?.channel)).toBe(true);
    block(40);
    await pool.warmUp(1);
    expect(connects.map(({ channel }) => channel.isOpen)).toEqual([false, false, false, true]);
    expect(counts(pool).idle).toBe(1);
    await pool.close();
  });
});
