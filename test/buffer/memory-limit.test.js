// The default `maxMemory`, in made-up containers.
const { inChild } = require('../support/helpers');

const MiB = 2 ** 20;
const NONE = '9223372036854771712';

const v1 = (group, root = '/') => ({
  '/proc/self/cgroup': `5:cpu:/other\n4:memory:${group}\n0::/\n`,
  '/proc/self/mountinfo':
    '33 32 0:30 / /cg/cpu rw - cgroup cgroup rw,cpu\n' +
    `36 32 0:33 ${root} /cg/memory rw shared:9 - cgroup cgroup rw,memory\n` +
    '42 32 0:39 / /cg/unified rw - cgroup2 cgroup2 rw\n',
});
const v2 = (group) => ({
  '/proc/self/cgroup': `0::${group}\n`,
  '/proc/self/mountinfo': '42 32 0:39 / /cg rw - cgroup2 cgroup2 rw\n',
});

/** `reported` is Node's figure: the lower of the two limits of the process's own group. */
const CONTAINERS = {
  'a soft limit of version 1 below a hard one': {
    ...v1('/a'),
    '/cg/memory/a/memory.soft_limit_in_bytes': 64 * MiB,
    '/cg/memory/a/memory.limit_in_bytes': 512 * MiB,
    reported: 64 * MiB,
  },
  'the same, with only its own group mounted': {
    ...v1('/docker/a', '/docker/a'),
    '/cg/memory/memory.soft_limit_in_bytes': 64 * MiB,
    '/cg/memory/memory.limit_in_bytes': 512 * MiB,
    reported: 64 * MiB,
  },
  'a limit of version 1 above the mount': {
    ...v1('/pod/a', '/pod/a'),
    '/cg/memory/memory.limit_in_bytes': NONE,
    '/cg/memory/memory.stat': `cache 0\nhierarchical_memory_limit ${512 * MiB}`,
    reported: 0,
  },
  'memory.high below memory.max': {
    ...v2('/'),
    '/cg/memory.high': 64 * MiB,
    '/cg/memory.max': 512 * MiB,
    reported: 64 * MiB,
  },
  "memory.max on a service's slice": {
    ...v2('/a.slice/b.service'),
    '/cg/a.slice/memory.max': 512 * MiB,
    '/cg/a.slice/b.service/memory.max': 'max',
    reported: 0,
  },
  'equal soft and hard limits': {
    ...v2('/'),
    '/cg/memory.high': 512 * MiB,
    '/cg/memory.max': 512 * MiB,
    reported: 512 * MiB,
  },
  'files that cannot be read': { reported: 512 * MiB },
};

function maxMemoryIn(container) {
  const main = ({ PooledByteBufAllocator }, { reported, ...files }) => {
    process.constrainedMemory = () => reported;
    require('node:fs').readFileSync = (file) => {
      if (file in files) return `${files[file]}\n`;
      throw new Error(`ENOENT: ${file}`);
    };
    return new PooledByteBufAllocator().maxMemory;
  };
  return inChild(main, { argument: container });
}

test.each(Object.keys(CONTAINERS))('with %s it is half of the hard limit', async (name) => {
  expect(await maxMemoryIn(CONTAINERS[name])).toBe(256 * MiB);
});

test("with a soft limit alone it is half of the machine's memory", async () => {
  const container = { ...v2('/'), '/cg/memory.high': 64 * MiB, reported: 64 * MiB };
  expect(await maxMemoryIn(container)).toBe(Math.floor(require('node:os').totalmem() / 2));
});
