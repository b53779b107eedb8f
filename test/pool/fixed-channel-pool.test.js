const { AsyncLocalStorage } = require('node:async_hooks');
const { getEventListeners } = require('node:events');
const { deferred, nextTurn } = require('../support/helpers');
const { counts, failure, makePool } = require('./support');

const range = (length) => Array.from({ length }, (_, index) => index);

beforeEach(() => jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate'] }));
afterEach(() => jest.useRealTimers());

test('a burst opens only the maximum, is served in order, and overflows at once', async () => {
  const { pool, connects } = makePool({ maxConnections: 4, maxPendingAcquires: 90, manual: true });
  const served = [];
  const uses = range(100).map((index) => failure(pool.use(() => served.push(index))));
  expect(await Promise.all(uses.slice(94))).toEqual(
    Array(6).fill('ERR_MILLRACE_TOO_MANY_PENDING_ACQUIRES'),
  );
  expect(counts(pool)).toEqual({ acquired: 4, idle: 0, pending: 90 });
  for (const connect of connects) connect.succeed();
  await Promise.all(uses);
  expect([served, connects.length]).toEqual([range(94), 4]);
  expect(counts(pool)).toEqual({ acquired: 0, idle: 4, pending: 0 });
});

test('a failed connect frees its slot for the next waiter', async () => {
  const { pool, connects } = makePool({ maxConnections: 1, manual: true });
  const [first, second] = [failure(pool.acquire()), pool.acquire()];
  connects[0].reject(new RangeError('refused'));
  expect(await first).toBe('RangeError');
  connects[1].succeed();
  await pool.release(await second);
  expect(counts(pool)).toEqual({ acquired: 0, idle: 1, pending: 0 });
});

describe('a waiter that times out', () => {
  test('rejects by default, and changes no acquired count', async () => {
    const { pool } = makePool({ maxConnections: 1, acquireTimeout: 100 });
    const channel = await pool.acquire();
    const early = failure(pool.acquire());
    jest.advanceTimersByTime(50);
    const late = pool.acquire();
    jest.advanceTimersByTime(50);
    expect(await early).toBe('ERR_MILLRACE_ACQUIRE_TIMEOUT');
    expect(counts(pool)).toEqual({ acquired: 1, idle: 0, pending: 1 });
    await pool.release(channel);
    expect([await late, jest.getTimerCount()]).toEqual([channel, 0]);
  });

  test('can connect above the maximum, to which the pool then shrinks', async () => {
    const options = { maxConnections: 1, acquireTimeout: 100, timeoutAction: 'new', manual: true };
    const { pool, connects } = makePool(options);
    const [first, refused, extra] = [pool.acquire(), failure(pool.acquire()), pool.acquire()];
    jest.advanceTimersByTime(100);
    expect(counts(pool)).toEqual({ acquired: 3, idle: 0, pending: 0 });
    connects[0].succeed();
    connects[1].reject(new RangeError('refused'));
    connects[2].succeed();
    expect([await refused, pool.acquiredChannelCount]).toEqual(['RangeError', 2]);
    const channels = [await first, await extra];
    for (const channel of channels) await pool.release(channel);
    expect(channels.map(({ isOpen }) => isOpen)).toEqual([false, true]);
    expect(counts(pool)).toEqual({ acquired: 0, idle: 1, pending: 0 });
  });
});

describe('an acquire that is cancelled', () => {
  test('beforehand rejects with the reason as its cause, and opens nothing', async () => {
    const { pool, connects } = makePool({ maxConnections: 1 });
    await expect(pool.acquire({ signal: AbortSignal.abort('why') })).rejects.toMatchObject({
      name: 'AbortError',
      cause: 'why',
    });
    expect(connects).toEqual([]);
  });

  test('in the queue leaves it, with its timer', async () => {
    const { pool } = makePool({ maxConnections: 1, acquireTimeout: 100 });
    const controller = new AbortController();
    const channel = await pool.acquire();
    const [cancelled, next] = [
      failure(pool.acquire({ signal: controller.signal })),
      pool.acquire(),
    ];
    controller.abort();
    expect([await cancelled, jest.getTimerCount()]).toEqual(['ABORT_ERR', 1]);
    await pool.release(channel);
    expect(await next).toBe(channel);
  });

  test.each(['connect', 'healthCheck', 'channelCreated', 'channelAcquired'])(
    'during %s rejects at once, and its channel goes to the next waiter',
    async (stage) => {
      const gate = deferred();
      const waitIn = (name) => (name === stage ? () => gate : undefined);
      const channelReleased = jest.fn();
      const { pool, connects } = makePool({
        maxConnections: 1,
        manual: stage === 'connect',
        healthCheck: waitIn('healthCheck'),
        handler: {
          channelCreated: waitIn('channelCreated'),
          channelAcquired: waitIn('channelAcquired'),
          channelReleased,
        },
      });
      if (stage === 'healthCheck') await pool.warmUp(1);
      const controller = new AbortController();
      const [cancelled, next] = [pool.acquire({ signal: controller.signal }), pool.acquire()];
      await nextTurn();
      controller.abort();
      expect([await failure(cancelled), pool.acquiredChannelCount]).toEqual(['ABORT_ERR', 0]);
      connects[0].succeed();
      gate.resolve(true);
      expect(await next).toBe(connects[0].channel);
      expect([connects.length, connects[0].channel.isOpen]).toEqual([1, true]);
      expect(counts(pool)).toEqual({ acquired: 1, idle: 0, pending: 0 });
      expect(channelReleased).toHaveBeenCalledTimes(stage === 'channelAcquired' ? 1 : 0);
    },
  );

  test('after it was served changes nothing', async () => {
    const { pool } = makePool({ maxConnections: 1 });
    const controller = new AbortController();
    await pool.acquire({ signal: controller.signal });
    expect(getEventListeners(controller.signal, 'abort')).toEqual([]);
    controller.abort();
    expect(pool.acquiredChannelCount).toBe(1);
  });
});

test('close rejects waiting and connecting acquires, and closes a late channel', async () => {
  const channelCreated = jest.fn();
  const options = { maxConnections: 1, acquireTimeout: 100, handler: { channelCreated } };
  const { pool, connects } = makePool({ ...options, manual: true });
  const acquires = [pool.acquire(), pool.acquire()].map(failure);
  await pool.close();
  expect(await Promise.all(acquires)).toEqual(Array(2).fill('ERR_MILLRACE_POOL_CLOSED'));
  expect([jest.getTimerCount(), connects[0].signal.aborted]).toEqual([0, true]);
  connects[0].succeed();
  await connects[0].channel.closeFuture;
  expect([connects.length, channelCreated.mock.calls.length]).toEqual([1, 0]);
  expect(counts(pool)).toEqual({ acquired: 0, idle: 0, pending: 0 });
});

test('one slot is enough to skip unhealthy idle channels', async () => {
  const { pool, connects } = makePool({ maxConnections: 3, healthCheck: async () => false });
  await pool.warmUp(5);
  const acquired = pool.acquire();
  expect(pool.acquiredChannelCount).toBe(1);
  expect(await acquired).toBe(connects[3].channel);
  expect(connects.map(({ channel }) => channel.isOpen)).toEqual([false, false, false, true]);
});

test('a channel that dies while it is checked is not lent, with a maximum of 1', async () => {
  const healthCheck = (channel) => channel.close().then(() => true);
  const { pool, connects } = makePool({ maxConnections: 1, healthCheck });
  await pool.warmUp(1);
  expect(await pool.acquire()).toBe(connects[1].channel);
});

test('a lent channel that closes holds its slot until it is released', async () => {
  const { pool, connects } = makePool({ maxConnections: 1, releaseHealthCheck: false });
  const channel = await pool.acquire();
  const next = pool.acquire();
  await channel.close();
  await nextTurn();
  expect(counts(pool)).toEqual({ acquired: 1, idle: 0, pending: 1 });
  await pool.release(channel);
  expect(await next).toBe(connects[1].channel);
});

test('a waiter is served in its own async context', async () => {
  const storage = new AsyncLocalStorage();
  const stores = [];
  const note = () => stores.push(storage.getStore());
  const { pool } = makePool({ maxConnections: 1, handler: { channelAcquired: note } });
  await Promise.all(['a', 'b'].map((name) => storage.run(name, () => pool.use(note))));
  expect(stores).toEqual(['a', 'a', 'b', 'b']);
});

describe('10,000 waiters', () => {
  async function crowd(options) {
    const { pool } = makePool({ maxConnections: 1, ...options });
    const controller = new AbortController();
    const channel = await pool.acquire();
    const acquires = range(10_000).map(() => failure(pool.acquire({ signal: controller.signal })));
    const outcomes = Promise.all(acquires).then((all) => [...new Set(all)]);
    return { pool, channel, controller, outcomes };
  }

  test('put one listener on the signal that they share', async () => {
    const { pool, controller, outcomes } = await crowd();
    expect(getEventListeners(controller.signal, 'abort')).toHaveLength(1);
    controller.abort();
    expect([await outcomes, pool.pendingAcquireCount]).toEqual([['ABORT_ERR'], 0]);
  });

  test('that each fail at once do not overflow the stack', async () => {
    const { pool, channel, outcomes } = await crowd();
    pool.connectChannel = () => JSON.parse('{');
    channel.close();
    await pool.release(channel);
    expect(await outcomes).toEqual(['SyntaxError']);
    expect(counts(pool)).toEqual({ acquired: 0, idle: 0, pending: 0 });
  });
});
