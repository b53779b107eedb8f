const { AsyncLocalStorage } = require('node:async_hooks');
const { Bootstrap, FixedChannelPool, LineBasedFrameDecoder } = require('millrace');
const { consume } = require('../support/decoding');
const { deferred, inChild, until } = require('../support/helpers');
const { ECHO, listen } = require('../support/streams');

/** Sends a line, and resolves to what `onReply` makes of the line that comes back. */
function ask(channel, line, onReply = (reply) => reply) {
  return new Promise((resolve) => {
    channel.pipeline.addLast({
      channelRead(ctx, reply) {
        ctx.pipeline.remove(this);
        resolve(onReply(consume(reply)));
      },
    });
    channel.writeAndFlush(`${line}\n`);
  });
}

describe('a pool of TCP connections', () => {
  const bootstrap = new Bootstrap({
    initializer: ({ pipeline }) => pipeline.addLast(new LineBasedFrameDecoder()),
  });

  async function poolToEcho(options) {
    const { accepted, address } = await listen({
      initializer: (each) => each.pipeline.addLast(ECHO),
    });
    return { accepted, pool: new FixedChannelPool({ bootstrap, address, ...options }) };
  }

  test('serves many requests over a few, and replaces those that the server closes', async () => {
    const { accepted, pool } = await poolToEcho({ maxConnections: 4 });
    const lines = Array.from({ length: 200 }, (_, i) => String(i));
    const askAll = () => Promise.all(lines.map((line) => pool.use((each) => ask(each, line))));
    expect([await askAll(), accepted.length]).toEqual([lines, 4]);
    for (const { channel } of accepted) channel.close();
    await until(() => pool.idleChannelCount === 0);
    expect([await askAll(), accepted.length]).toEqual([lines, 8]);
    await pool.close();
  });

  test("each borrower's replies arrive in its own async context", async () => {
    const storage = new AsyncLocalStorage();
    const { pool } = await poolToEcho({ maxConnections: 1 });
    const storeOfReply = () => pool.use((channel) => ask(channel, '', () => storage.getStore()));
    const names = ['first', 'queued', undefined, 'last'];
    expect(await Promise.all(names.map((name) => storage.run(name, storeOfReply)))).toEqual(names);
    await pool.close();
  });

  test('a handler that channelCreated adds sees what the server says first', async () => {
    const greeting = deferred();
    const { address } = await listen({ initializer: (each) => void each.writeAndFlush('hello\n') });
    const reader = { channelRead: (_ctx, line) => greeting.resolve(consume(line)) };
    const handler = { channelCreated: ({ pipeline }) => pipeline.addLast(reader) };
    const pool = new FixedChannelPool({ bootstrap, address, handler, maxConnections: 1 });
    expect(await pool.use(() => greeting)).toBe('hello');
    await pool.close();
  });
});

test('once a pool is closed, nothing of it keeps the process alive', async () => {
  const main = async ({ bindTcp, Bootstrap, FixedChannelPool }) => {
    const server = await bindTcp({ host: '127.0.0.1', initializer() {} });
    const times = { acquireTimeout: 3_600_000, idleTimeout: 3_600_000 };
    const config = { bootstrap: new Bootstrap(), address: server.address, maxConnections: 2 };
    const pool = new FixedChannelPool({ ...config, ...times });
    const lent = await pool.acquire();
    const codes = [pool.acquire(), pool.acquire()].map((each) => each.catch(({ code }) => code));
    await pool.close();
    await pool.release(lent);
    await server.close();
    return Promise.all(codes);
  };
  expect(await inChild(main)).toEqual(Array(2).fill('ERR_MILLRACE_POOL_CLOSED'));
});

test("under node:test's fake timers it lends channels, and its limits follow the fake", async () => {
  const main = async ({ bindTcp, Bootstrap, FixedChannelPool }) => {
    const { timers } = require('node:test').mock;
    const server = await bindTcp({ host: '127.0.0.1', initializer() {} });
    timers.enable();
    const times = { acquireTimeout: 3_600_000, idleTimeout: 3_600_000 };
    const config = { bootstrap: new Bootstrap(), address: server.address, maxConnections: 1 };
    const pool = new FixedChannelPool({ ...config, ...times });
    await pool.warmUp(1);
    const lent = await pool.acquire();
    const late = pool.acquire().catch(({ code }) => code);
    timers.tick(3_600_000);
    await pool.release(lent);
    timers.tick(3_600_000);
    const outcome = [await late, lent.isOpen];
    timers.reset();
    await server.close();
    return outcome;
  };
  expect(await inChild(main)).toEqual(['ERR_MILLRACE_ACQUIRE_TIMEOUT', false]);
});
