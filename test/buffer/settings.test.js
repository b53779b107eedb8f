const { PooledByteBufAllocator } = require('millrace');
const { inChild, thrownBy } = require('../support/helpers');

const MiB = 2 ** 20;

test.each([
  [{ pageSize: 5000 }, /"pageSize" must be a power of two from 4096 to \d+, but is 5000/],
  [{ pageSize: '8192' }, /"pageSize" must be/],
  [{ pageSize: 4 * MiB }, /pageSize 4194304 with maxOrder 9 .* maxOrder must be from 0 to 8/],
  [{ maxOrder: 15 }, /"maxOrder" must be an integer from 0 to 14, but is 15/],
  [{ maxOrder: 14, pageSize: MiB }, /pageSize must be from 4096 to 65536/],
  [{ alignment: 16384 }, /"alignment" must be a power of two from 1 to 8192/],
  [{ maxMemory: NaN }, /"maxMemory" must be/],
  [{ maxMemory: MiB, maxOrder: 9 }, /"maxMemory" must be an integer from 4194304/],
  [{ pagesize: 8192 }, /unknown option 'pagesize'/],
])('the options %j fail at once', (options, message) => {
  expect(thrownBy(() => new PooledByteBufAllocator(options))).toMatchObject({
    code: 'ERR_MILLRACE_INVALID_OPTION',
    option: Object.keys(options)[0],
    message: expect.stringMatching(message),
  });
});

test("the default limit is half of the container's memory", async () => {
  const limits = await inChild(({ PooledByteBufAllocator }) =>
    [2 ** 28, 0, 2 ** 64].map((limit) => {
      process.constrainedMemory = () => limit;
      return new PooledByteBufAllocator().maxMemory;
    }),
  );
  const half = Math.floor(require('node:os').totalmem() / 2);
  expect(limits).toEqual([2 ** 27, half, half]);
});

describe('the environment', () => {
  /** What a fresh copy of the library makes of the variables. */
  function load(variables) {
    const saved = process.env;
    process.env = { ...saved, ...variables };
    try {
      let millrace;
      jest.isolateModules(() => (millrace = require('millrace')));
      const { level, retainAndReleaseOnly } = millrace.ResourceLeakDetector;
      return { ...millrace.PooledByteBufAllocator.DEFAULT, level, retainAndReleaseOnly };
    } finally {
      process.env = saved;
    }
  }

  test('sets up the default pool and the leak detector', () => {
    const settings = load({
      MILLRACE_PAGE_SIZE: '16k',
      MILLRACE_MAX_ORDER: ' 06\r',
      MILLRACE_ALIGNMENT: '64B',
      MILLRACE_MAX_MEMORY: '1.5 GiB',
      MILLRACE_LEAK_DETECTION: '\ufeffPARANOID ',
      MILLRACE_LEAK_RETAIN_AND_RELEASE_ONLY: '1',
    });
    expect(settings).toMatchObject({ pageSize: 16384, chunkSize: MiB, alignment: 64 });
    expect(settings).toMatchObject({ maxMemory: 1536 * MiB, level: 'paranoid' });
    expect(settings.retainAndReleaseOnly).toBe(true);
  });

  test('counts a blank variable as unset', () => {
    const settings = load({ MILLRACE_PAGE_SIZE: '', MILLRACE_LEAK_DETECTION: ' ' });
    expect(settings).toMatchObject({ pageSize: 8192, level: 'simple' });
  });

  test.each(['536870912', '512m', '512MB', '512Mi', '512\u00a0MiB', '0.5g'])('reads %j', (text) => {
    expect(load({ MILLRACE_MAX_MEMORY: text }).maxMemory).toBe(512 * MiB);
  });

  test.each([
    ['MILLRACE_MAX_MEMORY', '1,5G', /a size such as .* but is '1,5G'/],
    ['MILLRACE_MAX_MEMORY', '1.024M', /a size such as/],
    ['MILLRACE_MAX_MEMORY', '"1g"', /a size such as/],
    ['MILLRACE_MAX_MEMORY', '-1', /a size such as/],
    ['MILLRACE_MAX_MEMORY', '512', /from 8192 to \d+, but is 512/],
    ['MILLRACE_MAX_MEMORY', '99999999T', /must be an integer from/],
    ['MILLRACE_PAGE_SIZE', '4M', /MILLRACE_MAX_ORDER must be from 0 to 8/],
    ['MILLRACE_MAX_ORDER', '9x', /from 0 to 14, but is '9x'/],
    ['MILLRACE_LEAK_DETECTION', 'Verbose', /one of 'disabled', .* but is 'Verbose'/],
    ['MILLRACE_LEAK_RETAIN_AND_RELEASE_ONLY', 'maybe', /one of 'true'/],
  ])('refuses %s=%s', (option, text, message) => {
    const error = thrownBy(() => load({ [option]: text }));
    expect(error).toMatchObject({ option, message: expect.stringMatching(message) });
    expect(error.message).toContain(option);
  });
});
