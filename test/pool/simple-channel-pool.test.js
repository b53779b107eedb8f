const { AsyncLocalStorage } = require('node:async_hooks');
const { EmbeddedChannel, SimpleChannelPool } = require('millrace');
const { deferred, nextTurn, thrownBy } = require('../support/helpers');
const { counts, failure, makePool } = require('./support');

const NOT_ACQUIRED = 'ERR_MILLRACE_CHANNEL_NOT_ACQUIRED';
const EMPTY = { acquired: 0, idle: 0, pending: 0 };

function fail() {
  throw new RangeError('failed');
}

afterEach(() => {
  jest.useRealTimers();
  jest.restoreAllMocks();
});

describe.each([
  ['a simple pool', {}],
  ['a fixed pool', { maxConnections: 3 }],
])('%s', (_name, limits) => {
  const poolWith = (options) => makePool({ ...limits, ...options });

  test('reuses a channel at once, and tells its handler of each step', async () => {
    const calls = [];
    const handler = {
      channelCreated: () => calls.push('created'),
      channelAcquired: () => calls.push('acquired'),
      channelReleased: () => calls.push('released'),
    };
    const { pool } = poolWith({ handler });
    const channel = await pool.acquire();
    pool.release(channel);
    expect(await pool.acquire()).toBe(channel);
    expect(calls).toEqual(['created', 'acquired', 'released', 'acquired']);
    expect(counts(pool)).toEqual({ ...EMPTY, acquired: 1 });
  });

  test.each([
    [undefined, 2],
    ['fifo', 0],
    ['FIFO', 0],
  ])('with order %s, lends idle channel %i', async (order, index) => {
    const { pool } = poolWith({ order });
    const channels = await Promise.all([1, 2, 3].map(() => pool.acquire()));
    for (const channel of channels) await pool.release(channel);
    expect(await pool.acquire()).toBe(channels[index]);
  });

  test('rejects a second release and a stranger, and changes nothing', async () => {
    const { pool } = poolWith();
    const channel = await pool.acquire();
    const other = poolWith().pool;
    expect(await failure(other.release(channel))).toBe(NOT_ACQUIRED);
    expect(await failure(pool.release(undefined))).toBe(NOT_ACQUIRED);
    const both = [pool.release(channel), pool.release(channel)];
    expect(await Promise.all(both.map(failure))).toEqual(['no error', NOT_ACQUIRED]);
    expect([counts(pool), counts(other)]).toEqual([{ ...EMPTY, idle: 1 }, EMPTY]);
    expect(channel.isOpen).toBe(true);
  });

  test("a stale lease cannot end the next borrower's", async () => {
    const { pool } = poolWith();
    const stale = await pool.lease();
    await stale[Symbol.asyncDispose]();
    expect(await pool.acquire()).toBe(stale.channel);
    expect(await failure(stale.release())).toBe(NOT_ACQUIRED);
    await stale[Symbol.asyncDispose]();
    expect(counts(pool)).toEqual({ ...EMPTY, acquired: 1 });
  });

  test('use gives the outcome of its task, and releases either way', async () => {
    const { pool, connects } = poolWith();
    expect(await pool.use(async () => pool.acquiredChannelCount)).toBe(1);
    expect(await failure(pool.use(fail))).toBe('RangeError');
    await pool.use((channel) => pool.release(channel));
    expect([counts(pool), connects.length]).toEqual([{ ...EMPTY, idle: 1 }, 1]);
  });

  test('use keeps the result of its task if the release fails', async () => {
    const warnings = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
    expect(await poolWith({ healthCheck: fail }).pool.use(() => 7)).toBe(7);
    expect(warnings).toHaveBeenCalledTimes(1);
  });

  test('closes a channel that fails the check on release, unless that is off', async () => {
    for (const releaseHealthCheck of [undefined, false]) {
      const { pool } = poolWith({ healthCheck: async () => false, releaseHealthCheck });
      const channel = await pool.use((lent) => lent);
      expect(channel.isOpen).toBe(releaseHealthCheck === false);
      expect(await pool.acquire()).not.toBe(channel);
      expect(channel.isOpen).toBe(false);
    }
  });

  test('a check that throws on acquire is a warning, and a new channel is lent', async () => {
    const warnings = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const { pool, connects } = poolWith({ healthCheck: async () => fail() });
    await pool.warmUp(1);
    expect(await pool.acquire()).toBe(connects[1].channel);
    expect([connects[0].channel.isOpen, warnings.mock.calls.length]).toEqual([false, 1]);
  });

  test.each([
    ['channelCreated', { handler: { channelCreated: async () => fail() } }],
    ['channelAcquired', { handler: { channelAcquired: fail } }],
    ['channelReleased', { handler: { channelReleased: fail } }],
    ['the check on release', { healthCheck: fail }],
  ])('rejects and closes the channel if %s throws', async (_what, options) => {
    const { pool, connects } = poolWith(options);
    expect(await failure(pool.acquire().then((lent) => pool.release(lent)))).toBe('RangeError');
    expect([counts(pool), connects[0].channel.isOpen]).toEqual([EMPTY, false]);
  });

  test('forgets an idle channel that closes', async () => {
    const { pool, connects } = poolWith();
    await pool.warmUp(3);
    connects[1].channel.close();
    expect(pool.idleChannelCount).toBe(2);
  });

  test('closes a channel that has been idle for idleTimeout, and no other', async () => {
    jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate'] });
    const { pool, connects } = poolWith({ idleTimeout: 100 });
    await pool.warmUp(3);
    jest.advanceTimersByTime(60);
    await pool.acquire();
    await pool.use(() => {});
    jest.advanceTimersByTime(60);
    expect(connects.map(({ channel }) => channel.isOpen)).toEqual([false, true, true]);
    await pool.close();
    expect(jest.getTimerCount()).toBe(0);
  });

  test('warmUp opens only what is missing, and keeps what it can', async () => {
    const { pool, connects } = poolWith({ manual: true });
    const outcomes = [pool.warmUp(2), pool.warmUp(3)].map(failure);
    expect(connects).toHaveLength(3);
    connects[0].succeed();
    connects[1].succeed();
    connects[2].reject(new RangeError('refused'));
    expect(await Promise.all(outcomes)).toEqual(['no error', 'RangeError']);
    await pool.warmUp(2);
    expect(counts(pool)).toEqual({ ...EMPTY, idle: 2 });
  });

  test('close waits for the idle channels, and closes a lent one when it returns', async () => {
    const { pool, connects } = poolWith();
    await pool.warmUp(2);
    const lent = await pool.acquire();
    const mayClose = deferred();
    const idle = connects[0].channel;
    idle.pipeline.addLast({ close: (ctx, promise) => mayClose.then(() => ctx.close(promise)) });
    const closed = pool.close().then(() => idle.isOpen);
    await nextTurn();
    mayClose.resolve();
    expect([await closed, lent.isOpen, pool.isClosed]).toEqual([false, true, true]);
    await pool.release(lent);
    expect([lent.isOpen, counts(pool)]).toEqual([false, EMPTY]);
    for (const refused of [pool.acquire(), pool.warmUp(1)].map(failure)) {
      expect(await refused).toBe('ERR_MILLRACE_POOL_CLOSED');
    }
  });

  test("a channel's events run in the async context of whoever has it now", async () => {
    const storage = new AsyncLocalStorage();
    const { pool } = storage.run('pool', poolWith);
    // A failure that nobody listens to is reported in a later turn, in the channel's context.
    const storeOfEvent = (channel) =>
      new Promise((resolve) => {
        channel.pipeline.addFirst({ exceptionCaught: () => resolve(storage.getStore()) });
        storage.exit(() => channel.newPromise().setFailure(new Error('an event')));
      });
    expect(await storage.run('first', () => pool.use(storeOfEvent))).toBe('first');
    expect(await storage.run('second', () => pool.use(storeOfEvent))).toBe('second');
    const idle = await storage.run('third', () => pool.use((channel) => channel));
    expect(await storeOfEvent(idle)).toBe('pool');
  });
});

test('a subclass can connect in its own way', async () => {
  const channel = new EmbeddedChannel();
  class OwnPool extends SimpleChannelPool {
    async connectChannel() {
      return channel;
    }
  }
  const pool = new OwnPool({ bootstrap: { connect: fail }, address: { port: 1 } });
  expect(await pool.acquire()).toBe(channel);
});

test.each([
  { bootstrap: {} },
  { address: 'localhost:80' },
  { handler: { channelCreated: 1 } },
  { order: 'random' },
  { acquireTimeout: 1 },
  { maxConnections: 0 },
  { maxPendingAcquires: -1, maxConnections: 1 },
  { acquireTimeout: undefined, timeoutAction: 'new', maxConnections: 1 },
])('a pool refuses %j', (options) => {
  expect(thrownBy(() => makePool(options)).option).toBe(Object.keys(options)[0]);
});

test('bad arguments reject, and open nothing', async () => {
  const { pool, connects } = makePool();
  const calls = [pool.acquire({ timeout: 1 }), pool.use('task'), pool.warmUp(-1)];
  expect(await Promise.all(calls.map(failure))).toEqual([
    'ERR_MILLRACE_INVALID_OPTION',
    'ERR_MILLRACE_INVALID_ARGUMENT',
    'ERR_MILLRACE_OUT_OF_RANGE',
  ]);
  expect(connects).toEqual([]);
});
