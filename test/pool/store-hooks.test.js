const { EmbeddedChannel, FixedChannelPool, SimpleChannelPool } = require('millrace');
const { deferred, nextTurn, until } = require('../support/helpers');
const { counts, failure } = require('./support');

const ILLEGAL_STATE = 'ERR_MILLRACE_ILLEGAL_STATE';
const NONE = { acquired: 0, idle: 0, pending: 0 };

/** A pool with its own first-in, first-out `store`, unless `hooks` says otherwise. */
function makePool(hooks = {}, options = { maxConnections: 2 }) {
  const opened = [];
  const Base = 'maxConnections' in options ? FixedChannelPool : SimpleChannelPool;
  class Mine extends Base {
    store = [];
    pollChannel() {
      return hooks.poll ? hooks.poll(this, () => super.pollChannel()) : this.store.shift();
    }
    offerChannel(channel) {
      if (hooks.offer) return hooks.offer(this, channel, () => super.offerChannel(channel));
      return this.store.push(channel) > 0;
    }
  }
  const bootstrap = { connect: async () => opened[opened.push(new EmbeddedChannel()) - 1] };
  const pool = new Mine({ bootstrap, address: { path: 'unused' }, ...options });
  return { pool, opened, open: () => opened.map(({ isOpen }) => isOpen) };
}

const fail = () => {
  throw Object.assign(new Error('broken store'), { code: 'MINE' });
};

describe.each([[{}], [{ maxConnections: 2 }]])(
  'a subclass with its own store, given %j',
  (base) => {
    test('chooses the channel, and close() closes those that it holds', async () => {
      const { pool, opened, open } = makePool({}, base);
      await pool.warmUp(2);
      expect([pool.store.length, pool.idleChannelCount]).toEqual([2, 2]);
      expect(await pool.acquire()).toBe(opened[0]);
      await pool.close();
      expect(open()).toEqual([true, false]);
      await pool.release(opened[0]);
      expect([open(), pool.store.length, counts(pool)]).toEqual([[false, false], 1, NONE]);
    });

    test('has its channels closed at idleTimeout, and skipped afterwards', async () => {
      const { pool, opened, open } = makePool({}, { ...base, idleTimeout: 1 });
      await pool.warmUp(2);
      await until(() => !open().includes(true));
      expect(counts(pool)).toEqual(NONE);
      expect(await pool.acquire()).toBe(opened[2]);
      expect(pool.store).toEqual([]);
    });

    test('is offered only healthy channels, and what it gives is checked again', async () => {
      const sick = new Set();
      const { pool, opened, open } = makePool({}, { ...base, healthCheck: (c) => !sick.has(c) });
      await pool.warmUp(2);
      sick.add(opened[0]);
      expect(await pool.acquire()).toBe(opened[1]);
      sick.add(opened[1]);
      await pool.release(opened[1]);
      expect([open(), pool.store, counts(pool)]).toEqual([[false, false], [], NONE]);
    });
  },
);

test('a subclass can cap the default store, and a refused channel is closed', async () => {
  const { pool, opened, open } = makePool({
    poll: (_pool, inherited) => inherited(),
    offer: (pool, _channel, inherited) => pool.idleChannelCount < 1 && inherited(),
  });
  for (const channel of [await pool.acquire(), await pool.acquire()]) await pool.release(channel);
  expect(open()).toEqual([true, false]);
  expect(await pool.acquire()).toBe(opened[0]);
});

test.each([
  ['refuses', () => false, 'no error'],
  ['stores and then refuses', (_pool, _channel, inherited) => !inherited(), 'no error'],
  ['closes the channel', (_pool, channel, inherited) => channel.close() && inherited(), 'no error'],
  ['throws', fail, 'MINE'],
  ['returns nothing', () => {}, ILLEGAL_STATE],
  ['is async', async () => true, ILLEGAL_STATE],
])('if offerChannel %s, the next in line gets a new channel', async (_, offer, outcome) => {
  const poll = (_pool, inherited) => inherited();
  const { pool, opened, open } = makePool({ offer, poll }, { maxConnections: 1 });
  expect(await failure(pool.warmUp(1))).toBe(outcome);
  const [channel, next] = [await pool.acquire(), pool.acquire()];
  expect(await failure(pool.release(channel))).toBe(outcome);
  expect(await next).toBe(opened[2]);
  expect([open(), counts(pool)]).toEqual([[false, false, true], { ...NONE, acquired: 1 }]);
});

test('an offer that throws after an acquire was given up is a warning, and frees one slot', async () => {
  const warned = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
  const created = deferred();
  const handler = { channelCreated: () => created };
  const { pool, open } = makePool({ offer: fail }, { maxConnections: 1, handler });
  const abort = new AbortController();
  const given = failure(pool.acquire({ signal: abort.signal }));
  await nextTurn();
  abort.abort();
  created.resolve();
  await given;
  await pool.acquire();
  const waiting = failure(pool.acquire());
  expect([open(), counts(pool)]).toEqual([[false, true], { acquired: 1, idle: 0, pending: 1 }]);
  expect(warned.mock.calls[0][0].message).toContain('offerChannel failed');
  warned.mockRestore();
  await Promise.all([pool.close(), waiting]);
});

test.each([
  ['throws', fail, 'MINE'],
  ['is async', async () => undefined, ILLEGAL_STATE],
  ['gives a channel from elsewhere', () => new EmbeddedChannel(), ILLEGAL_STATE],
])('if pollChannel %s, the acquire rejects and its slot is free', async (_, poll, code) => {
  const hooks = { poll };
  const { pool, opened } = makePool(hooks, { maxConnections: 1 });
  await pool.warmUp(1);
  expect(await failure(pool.acquire())).toBe(code);
  hooks.poll = undefined;
  expect(await pool.acquire()).toBe(opened[0]);
});

test('a store that never removes a channel can neither lend it twice nor hang the pool', async () => {
  const { pool } = makePool({ poll: ({ store }) => store[0] });
  await pool.warmUp(1);
  const channel = await pool.acquire();
  expect([await failure(pool.acquire()), channel.isOpen]).toEqual([ILLEGAL_STATE, true]);
  await channel.close();
  expect(await failure(pool.acquire())).toBe(ILLEGAL_STATE);
});

test('channels that pollChannel holds back make way, so the maximum holds', async () => {
  const { pool, open } = makePool({ poll: () => undefined });
  for (let i = 0; i < 4; i++) await pool.use(() => {});
  expect(open()).toEqual([false, false, true, true]);
});

test.each(['poll', 'offer'])('a %s that closes the pool leaves no channel open', async (hook) => {
  const close = (pool) => void pool.close();
  const hooks = { poll: close, offer: (pool) => close(pool) ?? true };
  const { pool, open } = makePool({ [hook]: hooks[hook] });
  await failure(pool.use(() => {}));
  await pool.close();
  expect([open(), counts(pool)]).toEqual([hook === 'poll' ? [] : [false], NONE]);
});
