// A pool reuses the storage object of an untracked buffer. In this process a LeakCheck tracks every
// buffer, so these tests run in children.
const { inChild } = require('../support/helpers');

const RELEASED = 'ERR_MILLRACE_ILLEGAL_REFERENCE_COUNT';

const untracked = (main, argument) =>
  inChild(main, { argument, flags: ['--expose-gc'], env: { MILLRACE_LEAK_DETECTION: 'simple' } });

/**
 * Runs `scenario(buffer, reuse, millrace)` on a buffer of 40 bytes, often enough that the few which
 * are sampled do not matter. `reuse()` hands the slot, which must be free by then, to a new owner.
 * Resolves to the distinct results, and fails if the new owner is disturbed.
 */
function withReusedSlot(scenario) {
  const main = (millrace, source) => {
    const assert = require('node:assert');
    const pool = new millrace.PooledByteBufAllocator();
    const run = eval(source);
    globalThis.outcomeOf = (action) => {
      try {
        return String(action());
      } catch (error) {
        return error.code;
      }
    };
    const results = new Set();
    for (let round = 0; round < 20; round++) {
      const buffer = pool.buffer(40).writeString('a'.repeat(32));
      const place = buffer.asBuffer().byteOffset;
      let next;
      const reuse = () => {
        next = pool.buffer(48).writeString('b'.repeat(44));
        assert.equal(next.asBuffer().byteOffset, place);
      };
      results.add(JSON.stringify(run(buffer, reuse, millrace)));
      assert.deepEqual(
        [next.toString(), next.capacity, next.maxCapacity, next.refCnt, next.release()],
        ['b'.repeat(44), 48, 2 ** 31 - 1, 1, true],
      );
    }
    assert.equal(pool.metrics().activeBuffers, 0);
    return [...results].map((result) => JSON.parse(result));
  };
  return untracked(main, String(scenario));
}

describe('once its slot has a new owner', () => {
  test('a released buffer refuses every use', async () => {
    const results = await withReusedSlot((stale, reuse, { Unpooled }) => {
      stale.release();
      reuse();
      const uses = [
        () => stale.getByte(0),
        () => stale.readLong(),
        () => stale.setInt(0, 0),
        () => stale.writeByte(0),
        () => stale.writeString('x'),
        () => stale.setZero(0, 8),
        () => stale.writeBytes(Unpooled.copiedBuffer('x')),
        () => stale.writeBytes(Unpooled.EMPTY_BUFFER),
        () => Unpooled.buffer(64).writeBytes(stale),
        () => Unpooled.wrappedBuffer(Buffer.alloc(1), stale),
        () => stale.toString(),
        () => stale.asBuffer(),
        () => stale.copy(),
        () => stale.slice(0, 0),
        () => stale.duplicate(),
        () => stale.order('LE'),
        () => stale.indexOf(0, 8, 98),
        () => stale.setCapacity(8),
        () => stale.ensureWritable(100),
        () => stale.retain(),
        () => stale.release(),
      ];
      return [...new Set(uses.map(globalThis.outcomeOf))];
    });
    expect(results).toEqual([[RELEASED]]);
  });

  test('a released buffer keeps its sizes and indexes', async () => {
    const results = await withReusedSlot((stale, reuse) => {
      const freed = [stale.skipBytes(3).retain().release(), stale.release()];
      reuse();
      const { refCnt, capacity, maxCapacity, readerIndex, writerIndex, isDirect } = stale;
      return [freed, refCnt, capacity, maxCapacity, readerIndex, writerIndex, isDirect];
    });
    expect(results).toEqual([[[false, true], 0, 40, 2 ** 31 - 1, 3, 32, true]]);
  });

  test.each(['slice()', 'readSlice(8)', 'duplicate()', 'asReadOnly()', "order('LE')"])(
    'the view from %s is released too, whichever of the two let go',
    async (call) => {
      for (const releaser of ['buffer', 'view']) {
        const results = await withReusedSlot(`(buffer, reuse) => {
        const view = buffer.${call};
        ${releaser}.release();
        reuse();
        return [buffer, view].flatMap((stale) =>
          [() => stale.getByte(0), () => stale.setByte(0, 0), () => stale.release()].map(outcomeOf));
      }`);
        expect(results).toEqual([Array(6).fill(RELEASED)]);
      }
    },
  );

  test('a composite cannot reach a component that was released behind its back', async () => {
    const results = await withReusedSlot((buffer, reuse) => {
      const composite = buffer.alloc.compositeBuffer().addComponent(buffer);
      buffer.release();
      reuse();
      return [
        () => composite.toString(),
        () => composite.setInt(0, 0),
        () => composite.release(),
      ].map(globalThis.outcomeOf);
    });
    expect(results).toEqual([Array(3).fill(RELEASED)]);
  });

  test('a walk whose processor released the buffer stops', async () => {
    const results = await withReusedSlot((buffer, reuse) => {
      const seen = [];
      const processor = (byte) => {
        if (seen.push(byte) === 2 && buffer.release()) reuse();
        return true;
      };
      return [globalThis.outcomeOf(() => buffer.forEachByte(processor)), seen];
    });
    expect(results).toEqual([[RELEASED, [97, 97]]]);
  });

  test("a replaying decoder's input, kept beyond its call, is released", async () => {
    const results = await withReusedSlot((buffer, reuse, { EmbeddedChannel, ReplayingDecoder }) => {
      let kept;
      class Keeper extends ReplayingDecoder {
        decode(ctx, input) {
          kept = input.skipBytes(32);
        }
      }
      new EmbeddedChannel(new Keeper()).writeInbound(buffer);
      reuse();
      return globalThis.outcomeOf(() => kept.getByte(0));
    });
    expect(results).toEqual([RELEASED]);
  });

  test('a buffer that has grown or shrunk out of it keeps its own bytes', async () => {
    for (const capacity of [8, 1000, 100_000]) {
      const results = await withReusedSlot(`(buffer, reuse) => {
        buffer.setCapacity(${capacity});
        reuse();
        const text = buffer.setByte(0, 65).getString(0, 8);
        return [text, buffer.release(), buffer.capacity, outcomeOf(() => buffer.getByte(0))];
      }`);
      expect(results).toEqual([['Aaaaaaaa', true, capacity, RELEASED]]);
    }
  });

  test("a buffer that was released while its write waited does not send the owner's bytes", async () => {
    const results = await untracked(async (millrace) => {
      const { once } = require('node:events');
      const server = require('node:net').createServer();
      await once(server.listen(0, '127.0.0.1'), 'listening');
      const pool = millrace.PooledByteBufAllocator.DEFAULT;
      const results = [];
      for (const handlers of [[], [new millrace.LengthFieldPrepender()]]) {
        const initializer = ({ pipeline }) =>
          pipeline.addLast(...handlers, { exceptionCaught() {} });
        const address = { host: '127.0.0.1', port: server.address().port };
        const [[peer], channel] = await Promise.all([
          once(server, 'connection'),
          new millrace.Bootstrap({ initializer }).connect(address),
        ]);
        const buffer = pool.buffer(8).writeString('mine');
        const write = channel.write(buffer);
        buffer.release();
        const next = pool.buffer(8).writeString('secret');
        channel.flush().close();
        const received = Buffer.concat(await peer.toArray()).toString();
        results.push([write.cause?.code, received, next.refCnt]);
      }
      server.close();
      return results;
    });
    expect(results).toEqual(Array(2).fill([RELEASED, '', 1]));
  });
});

test('random operations match a plain array while other buffers come and go', async () => {
  const faults = await untracked(({ PooledByteBufAllocator }) => {
    const { Model } = require('./test/buffer/support/model');
    const { runRandomly, seeded } = require('./test/buffer/support/operations');
    const pool = new PooledByteBufAllocator();
    const random = seeded(3);
    const faults = [];
    const [neighbours, released] = [[], []];
    const letGo = ({ buffer, bytes }) => {
      if (!buffer.toBuffer().equals(bytes)) faults.push('a neighbour has changed');
      buffer.release();
    };
    const churn = () => {
      const bytes = Buffer.alloc(random(130), random(256));
      neighbours.push({ buffer: pool.buffer(bytes.length).writeBytes(bytes), bytes });
      if (neighbours.length > 8) letGo(neighbours.splice(random(9), 1)[0]);
    };
    const kind = { growth: 'bounded', make: (capacity) => pool.buffer(capacity) };
    // Short runs, since a view or a move takes a buffer off the path that is being tested.
    for (let seed = 0; seed < 1500; seed++) {
      let buffer;
      const run = runRandomly(kind, seed, 1 + (seed % 24), (operation, subject) => {
        buffer = subject;
        churn();
        return false;
      });
      const model = new Model(run, false);
      const step = run.steps.findIndex(
        ({ operation, outcome }) => model.apply(operation) !== outcome,
      );
      if (step >= 0) faults.push(`seed ${seed}, step ${step}`);
      released.push(buffer);
    }
    if (released.some(({ refCnt }) => refCnt !== 0)) faults.push('a buffer has come back to life');
    neighbours.forEach(letGo);
    if (pool.metrics().activeBuffers !== 0) faults.push('the count is not 0');
    return faults.slice(0, 5);
  });
  expect(faults).toEqual([]);
});

test('the metrics follow bursts of any size, and return to zero', async () => {
  const result = await untracked(({ PooledByteBufAllocator }) => {
    const random = require('./test/buffer/support/operations').seeded(4);
    const pool = new PooledByteBufAllocator();
    const live = [];
    const faults = [];
    let serial = 0;
    const makers = [
      () => pool.buffer(64),
      () => pool.buffer(64),
      () => pool.buffer(64, 64),
      () => pool.buffer(64).duplicate(),
      () => pool.buffer(16).setCapacity(64),
    ];
    const moveTo = (count) => {
      while (live.length < count) live.push([makers[random(5)]().writeInt(++serial), serial]);
      while (live.length > count) {
        const [[buffer, mark]] = live.splice(random(live.length), 1);
        if (buffer.readInt() !== mark) faults.push(`two buffers shared the slot of ${mark}`);
        buffer.release();
      }
      const { activeBuffers, usedBytes, sizeClasses } = pool.metrics();
      const cached = sizeClasses.find(({ size }) => size === 64).cachedSlots;
      if (activeBuffers !== count || usedBytes !== 64 * count || cached > 512) {
        faults.push({ count, activeBuffers, usedBytes, cached });
      }
      return cached;
    };
    // A class caches up to 512 slots, and fetches 128 at a time.
    for (const count of [1, 128, 129, 511, 512, 513, 640, 1024])
      [count, 0, count, 1, 0].forEach(moveTo);
    for (let i = 0; i < 60; i++) {
      moveTo(random(1500));
      if (random(8) === 0) pool.trim();
    }
    moveTo(3000);
    const cachedAfterBurst = moveTo(0);
    [5, 0].forEach(moveTo);
    pool.trim();
    const { reservedBytes, chunks } = pool.metrics();
    return { faults: faults.slice(0, 5), cachedAfterBurst, reservedBytes, chunks };
  });
  expect(result).toEqual({ faults: [], cachedAfterBurst: 0, reservedBytes: 0, chunks: 0 });
});

test('released buffers that are kept do not keep trimmed chunks mapped', async () => {
  const { before, after } = await untracked(async ({ PooledByteBufAllocator }) => {
    const { setImmediate: nextTurn } = require('node:timers/promises');
    const pool = (globalThis.pool = new PooledByteBufAllocator({ pageSize: 4096, maxOrder: 4 }));
    const kept = (globalThis.kept = []);
    for (let i = 0; i < 2000; i++) kept.push(i % 3 ? pool.buffer(1024) : pool.buffer(1024, 1024));
    const chunks = [...new Set(kept.map((buffer) => buffer.asBuffer(0, 1).buffer))].map(
      (chunk) => new WeakRef(chunk),
    );
    for (const buffer of kept) buffer.release();
    pool.trim();
    for (let i = 0; i < 5; i++) await nextTurn().then(() => globalThis.gc());
    return { before: chunks.length, after: chunks.filter((chunk) => chunk.deref()).length };
  });
  expect(before).toBeGreaterThan(30);
  // The arena keeps the address ranges of eight.
  expect(after).toBeLessThanOrEqual(8);
});

describe('leak sampling', () => {
  /** Runs `scenario(pool, clock)` with a clock that it moves. Resolves to the sites reported. */
  function leaksOf(scenario) {
    const main = async ({ PooledByteBufAllocator, ResourceLeakDetector }, source) => {
      const clock = { now: 1000 };
      require('node:perf_hooks').performance.now = () => clock.now;
      // Every 128th buffer is then a candidate.
      Math.random = () => 0.5;
      const sites = [];
      ResourceLeakDetector.onLeak(({ site }) => sites.push(site.split(' ')[0]));
      eval(source)((globalThis.pool = new PooledByteBufAllocator()), clock);
      await require('./test/support/collect').collectLeaks();
      return sites.sort();
    };
    return untracked(main, String(scenario));
  }

  test('finds a buffer that was dropped in a reused slot, and no released one', async () => {
    const sites = await leaksOf((pool) => {
      const releases = () => pool.buffer(64);
      const drops = () => pool.buffer(64);
      Array.from({ length: 400 }, releases).forEach((buffer) => buffer.release());
      for (let i = 0; i < 128; i++) drops();
    });
    expect(sites).toEqual(['drops']);
  });

  test('pauses when the samples have run out, and then resumes', async () => {
    const sites = await leaksOf((pool, clock) => {
      const during = () => pool.buffer(64);
      const after = () => pool.buffer(64);
      for (let i = 0; i < 128 * 210; i++) pool.buffer(64).release();
      clock.now += 19;
      for (let i = 0; i < 1000; i++) during();
      clock.now += 1;
      for (let i = 0; i < 128; i++) after();
    });
    expect(sites).toEqual(['after']);
  });
});
