const { Bootstrap, FixedChannelPool, TlsHandler } = require('millrace');
const { certs, serve } = require('../handler/tls/support');
const { closing } = require('../support/closing');
const { deferred, until } = require('../support/helpers');
const { HOST, listen } = require('../support/stream-peers');
const { counts, failure } = require('./support');

const POOL_CLOSED = 'ERR_MILLRACE_POOL_CLOSED';
const EMPTY = { acquired: 0, idle: 0, pending: 0 };

/** A pool of one connection, where both ends allow half-open ones. */
async function connectPool({ isSecure = false, ...options } = {}) {
  const halfOpen = { allowHalfOpen: true };
  const { port, accepted } = await (isSecure
    ? serve({}, [], halfOpen)
    : listen((channel) => ({ channel }), halfOpen));
  const bootstrap = new Bootstrap({
    options: halfOpen,
    initializer({ pipeline }) {
      if (isSecure) pipeline.addLast(new TlsHandler({ ca: certs.ca }));
    },
  });
  const address = { host: HOST, port };
  const pool = new FixedChannelPool({ bootstrap, address, maxConnections: 1, ...options });
  closing(pool);
  return { pool, accepted };
}

const send = async (channel) => (await channel.writeAndFlush('a'), channel);

describe.each([
  ['TCP', false],
  ['TLS', true],
])('a pool does not lend a %s channel', (_name, isSecure) => {
  test.each(['close', 'shutdownOutput'])('after its borrower has called %s()', async (method) => {
    const { pool } = await connectPool({ isSecure, releaseHealthCheck: false });
    const [first, second] = await Promise.all([
      pool.use(async (channel) => ((await send(channel))[method](), channel)),
      pool.use(send),
    ]);
    expect(second.id).not.toBe(first.id);
    await first.closeFuture;
  });

  test('whose peer has finished while it was idle', async () => {
    const { pool, accepted } = await connectPool({ isSecure });
    const first = await pool.use(send);
    (await accepted).channel.shutdownOutput();
    await until(() => first.isInputShutdown);
    expect((await pool.use(send)).id).not.toBe(first.id);
    await first.closeFuture;
  });
});

describe('a channel that closes', () => {
  test.each(['channelCreated', 'channelAcquired'])(
    'new, in %s, fails the acquire',
    async (name) => {
      const { pool } = await connectPool({
        handler: { [name]: async (each) => void each.close() },
      });
      expect(await failure(pool.acquire())).toBe('ERR_MILLRACE_CLOSED_CHANNEL');
      expect(counts(pool)).toEqual(EMPTY);
    },
  );

  test('reused, in channelAcquired, is replaced', async () => {
    const calls = [];
    const handler = {
      channelAcquired: async (channel) => calls.push('acquired') === 1 && (await channel.close()),
      channelReleased: () => calls.push('released'),
    };
    const { pool } = await connectPool({ handler });
    await pool.warmUp(1);
    await pool.use(send);
    expect(calls).toEqual(['acquired', 'released', 'acquired', 'released']);
  });
});

describe('close() of a pool', () => {
  /** A pool whose `step` never ends. `entered` resolves to the channel that is in it. */
  async function stuckIn(step) {
    const entered = deferred();
    const hang = (channel) => (entered.resolve(channel), deferred());
    const options = step === 'healthCheck' ? { healthCheck: hang } : { handler: { [step]: hang } };
    return { entered, ...(await connectPool(options)) };
  }

  test.each(['healthCheck', 'channelAcquired'])('closes a channel in %s', async (step) => {
    const { pool, entered } = await stuckIn(step);
    await pool.warmUp(1);
    const outcome = failure(pool.acquire());
    const channel = await entered;
    await pool.close();
    expect([channel.isOpen, await outcome]).toEqual([false, POOL_CLOSED]);
  });

  test.each(['healthCheck', 'channelReleased'])('closes a released channel in %s', async (step) => {
    const { pool, entered } = await stuckIn(step);
    pool.release(await pool.acquire());
    const channel = await entered;
    await pool.close();
    expect(channel.isOpen).toBe(false);
  });

  test('closes a channel in channelCreated, and rejects warmUp', async () => {
    const { pool, entered } = await stuckIn('channelCreated');
    const outcome = failure(pool.warmUp(1));
    const channel = await entered;
    await pool.close();
    expect(channel.isOpen).toBe(false);
    expect(await outcome).toBe(POOL_CLOSED);
  });
});
