const diagnostics = require('node:diagnostics_channel');
const {
  AbstractReferenceCounted,
  DatagramPacket,
  EmbeddedChannel,
  LeakCheck,
  PooledByteBufAllocator,
  ResourceLeakDetector,
  retain,
  SlicingByteBufAllocator,
  Unpooled,
} = require('millrace');
const { inChild, spawnNode, thrownBy } = require('../support/helpers');

const alloc = PooledByteBufAllocator.DEFAULT;

/**
 * Runs `scenario(millrace)` in a child and collects garbage. Resolves to the child's outcome, with
 * the reports as its result.
 */
function collectAfter(scenario, { level = 'paranoid', listen = true, env } = {}) {
  const main = async (millrace, { source, listen }) => {
    const reports = [];
    if (listen) millrace.ResourceLeakDetector.onLeak((report) => reports.push(report));
    await eval(source)(millrace);
    await require('./test/support/collect').collectLeaks();
    return reports;
  };
  return spawnNode(main, {
    argument: { source: String(scenario), listen },
    flags: ['--expose-gc'],
    env: { MILLRACE_LEAK_DETECTION: level, ...env },
  });
}

async function reportsOf(scenario, options) {
  const { stderr, result } = await collectAfter(scenario, options);
  expect(stderr).toBe('');
  return result;
}

describe('the collector', () => {
  test.each(['simple', 'advanced'])('finds a leak among the first 16 at %s', async (level) => {
    const scenario = ({ PooledByteBufAllocator: { DEFAULT: alloc } }) => {
      const dropsFirst = () => alloc.buffer(8);
      const dropsLast = () => alloc.buffer(8);
      dropsFirst();
      for (let i = 0; i < 14; i++) alloc.buffer(8).release();
      dropsLast();
    };
    const sites = (await reportsOf(scenario, { level })).map(({ site }) => site.split(' ')[0]);
    expect(sites.sort()).toEqual(['dropsFirst', 'dropsLast']);
  });

  test('finds each site once, through slices too, and never a released buffer', async () => {
    const reports = await reportsOf(({ PooledByteBufAllocator, Unpooled }) => {
      const alloc = PooledByteBufAllocator.DEFAULT;
      const dropsMany = () => alloc.buffer(8).writeInt(1);
      const dropsSlice = () => alloc.buffer(8);
      const dropsUnpooled = () => Unpooled.directBuffer(8);
      const dropsComposite = () => alloc.compositeBuffer();
      for (let i = 0; i < 20; i++) dropsMany();
      dropsSlice().retainedSlice().unwrap().release();
      dropsUnpooled();
      dropsComposite();
      alloc.buffer(8).retain().release(2);
      globalThis.kept = alloc.buffer(8).slice();
    });
    expect(reports.map(({ type, site }) => `${type} ${site.split(' ')[0]}`).sort()).toEqual([
      'ByteBuf dropsMany',
      'ByteBuf dropsSlice',
      'ByteBuf dropsUnpooled',
      'CompositeByteBuf dropsComposite',
    ]);
  });

  test('warns when there is no listener, and tells the diagnostics channel', async () => {
    const { stdout, stderr } = await collectAfter(
      ({ PooledByteBufAllocator, ResourceLeakDetector }) => {
        ResourceLeakDetector.onLeak(() => console.log('removed listener'))();
        require('node:diagnostics_channel').subscribe('millrace:leak', ({ type }) =>
          console.log(`published ${type}`),
        );
        const forgetful = () => void PooledByteBufAllocator.DEFAULT.buffer();
        forgetful();
      },
      { listen: false },
    );
    expect(stderr).toMatch(/\[MILLRACE_LEAK\] MillraceWarning: ByteBuf was never .* forgetful/);
    expect(stdout).toContain('published ByteBuf');
    expect(stdout).not.toContain('removed listener');
  });

  test('finds objects of your own class, and buffers that their allocating object held', async () => {
    const reports = await reportsOf(
      ({ AbstractReferenceCounted, PooledByteBufAllocator }) => {
        class Request extends AbstractReferenceCounted {
          constructor() {
            super();
            this.body = PooledByteBufAllocator.DEFAULT.buffer(8);
          }
          deallocate() {}
        }
        const makeRequest = () => new Request();
        for (let i = 0; i < 10_000; i++) makeRequest();
      },
      { level: 'simple' },
    );
    const sites = Object.fromEntries(reports.map(({ type, site }) => [type, site]));
    expect(sites).toEqual({
      Request: expect.stringMatching(/^makeRequest /),
      ByteBuf: expect.stringMatching(/^new Request /),
    });
  });

  const leakMany = ({ PooledByteBufAllocator }) => {
    for (let i = 0; i < 3000; i++) {
      const buffer = PooledByteBufAllocator.DEFAULT.buffer(8);
      buffer.writeInt(1).touch(buffer).retain().touch('parsed').release();
    }
  };

  test.each([
    ['disabled', {}, []],
    ['simple', {}, [[]]],
    ['advanced', {}, [['release', 'touch', 'retain', 'touch', 'inspect', 'writeInt']]],
    [
      'advanced',
      { MILLRACE_LEAK_RETAIN_AND_RELEASE_ONLY: 'Yes' },
      [['release', 'touch', 'retain', 'touch']],
    ],
  ])('records what the level %s %j asks for', async (level, env, expected) => {
    const reports = await reportsOf(leakMany, { level, env });
    expect(reports.map(({ records }) => records.map((each) => each.operation))).toEqual(expected);
  });
});

test('sampling takes about 1 in 128, and about a thousand a second at most', async () => {
  const { slow, fast, milliseconds } = await inChild(({ PooledByteBufAllocator }) => {
    // Each sample captures one stack trace.
    let samples = 0;
    Error.captureStackTrace = () => samples++;
    const run = (count) => {
      samples = 0;
      for (let i = 0; i < count; i++) PooledByteBufAllocator.DEFAULT.buffer(8).release();
      return samples;
    };
    const slow = run(128 * 100);
    const start = performance.now();
    return { slow, fast: run(5e6), milliseconds: performance.now() - start };
  });
  expect(slow).toBeGreaterThan(60);
  expect(slow).toBeLessThan(150);
  expect(fast).toBeLessThanOrEqual(milliseconds + 201);
});

describe('LeakCheck', () => {
  /** The error of a check around `action`, which returns what it leaked. */
  function failureOf(action) {
    const check = new LeakCheck();
    const leaked = action();
    const error = thrownBy(() => check.finish());
    for (const each of leaked) each.release(each.refCnt);
    return error;
  }

  afterEach(() => (ResourceLeakDetector.level = 'simple'));

  test('passes when all is released, and ignores what needs no release', () => {
    const earlier = alloc.buffer();
    const check = new LeakCheck();
    const buffer = alloc.buffer();
    Unpooled.copiedBuffer('heap');
    Unpooled.wrappedBuffer(Buffer.from('a'), Buffer.from('b'));
    new SlicingByteBufAllocator().buffer();
    expect(check.outstanding).toBe(1);
    buffer.release();
    check[Symbol.dispose]();
    check.finish();
    earlier.release();
  });

  test('names the allocating line, once a site, even when detection is disabled', () => {
    ResourceLeakDetector.level = 'disabled';
    const published = [];
    const subscriber = (report) => published.push(report);
    diagnostics.subscribe('millrace:leak', subscriber);
    const error = failureOf(() => [1, 2, 3].map(() => alloc.buffer()));
    diagnostics.unsubscribe('millrace:leak', subscriber);
    expect(error).toMatchObject({ code: 'ERR_MILLRACE_RESOURCE_LEAK', count: 3 });
    expect(error.reports).toEqual(published);
    expect(error.reports).toHaveLength(1);
    expect(error.reports[0].site).toMatch(/leak-detection\.test\.js:\d+:\d+/);
    expect(error.message).toContain(error.reports[0].site);
  });

  class Message extends AbstractReferenceCounted {
    deallocate() {}
  }

  test.each([
    ['a buffer', () => alloc.buffer()],
    ['a packet', () => new DatagramPacket(alloc.buffer())],
    ['your own message', () => new Message()],
  ])('names the last handler that had %s', (_, make) => {
    const error = failureOf(() => {
      const channel = new EmbeddedChannel();
      const message = make();
      channel.pipeline.addLast('first', { channelRead: (ctx, m) => void ctx.fireChannelRead(m) });
      channel.pipeline.addLast('greedy', {
        channelRead: (ctx, m) => void ctx.fireChannelRead(retain(m)),
      });
      channel.writeInbound(message, 'text', 7);
      channel.readInbound().release();
      channel.finish();
      return [message];
    });
    expect(error.reports[0].lastHandler).toBe('greedy');
    expect(error.message).toContain('Last handler: greedy');
  });

  test('blames the handler that wrote a buffer, not the transport', () => {
    const error = failureOf(() => {
      const channel = new EmbeddedChannel();
      const buffer = alloc.buffer().writeInt(1);
      channel.pipeline.addLast('greedy', { write: (ctx, m, p) => void ctx.write(m.retain(), p) });
      channel.writeOutbound(buffer);
      channel.readOutbound().release();
      channel.finish();
      return [buffer];
    });
    expect(error.reports[0].lastHandler).toBe('greedy');
  });

  test('keeps the latest records only, and a hint cannot forge a line', () => {
    ResourceLeakDetector.level = 'paranoid';
    const error = failureOf(() => {
      const buffer = alloc.buffer(1);
      for (let i = 0; i < 100; i++) buffer.touch(i);
      for (let i = 0; i < 100; i++) buffer.writeShort(i);
      expect(buffer.getShort(198)).toBe(99);
      return [buffer.touch('a\nb')];
    });
    const { records, message } = error.reports[0];
    const expected = ['a\nb', 'getShort', 'writeShort', '99', '98', '97', '96', '95'];
    expect(records.map(({ operation, hint }) => hint ?? operation)).toEqual(expected);
    for (const { stack } of records) expect(stack[0]).toContain('leak-detection.test.js');
    expect(message).toContain('touch (a\\u000ab)');
  });
});

test('a bad setting is refused, and changes nothing', () => {
  expect(() => (ResourceLeakDetector.level = 'loud')).toThrow(/"level" must be one of 'disabled'/);
  expect(() => (ResourceLeakDetector.retainAndReleaseOnly = 1)).toThrow(/retainAndReleaseOnly/);
  expect(() => ResourceLeakDetector.onLeak()).toThrow(/listener must be a function/);
  expect(ResourceLeakDetector.level).toBe('simple');
  expect(ResourceLeakDetector.retainAndReleaseOnly).toBe(false);
});

test('a LeakCheck finds the leaks beyond maxTraces too, without their places', () => {
  const check = new LeakCheck({ maxTraces: 1 });
  const buffers = [1, 2].map((size) => PooledByteBufAllocator.DEFAULT.buffer(size));
  expect(check.outstanding).toBe(2);
  expect(() => check.finish()).toThrow(/leak-detection\.test\.js[^]*a higher maxTraces/);
  for (const buffer of buffers) buffer.release();
});
