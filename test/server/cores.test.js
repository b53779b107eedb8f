const { mkdirSync, writeFileSync } = require('node:fs');
const { dirname, join } = require('node:path');
const { inChild } = require('../support/helpers');
const { scratch } = require('./support');
const { nativeOnlyFile } = require('../support/transports');

nativeOnlyFile('A portable server has one socket');

/** How many workers `'auto'` starts on four cores, with `files` in place of /proc and /sys. */
function threadsWith(files) {
  const root = scratch('root');
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, name)), { recursive: true });
    writeFileSync(join(root, name), `${text}\n`);
  }
  const main = async (_, root) => {
    const fs = require('node:fs');
    const { readFileSync } = fs;
    fs.readFileSync = (file, ...rest) =>
      readFileSync(/^\/(proc|sys)\//.test(file) ? root + file : file, ...rest);
    require('node:os').availableParallelism = () => 4;
    const server = await require('./test/server/support').UDP.serve({ threads: 'auto' });
    await server.close();
    return (await server.stats()).length;
  };
  return inChild(main, { argument: root });
}

const version2 = (group, quotas) => ({
  'proc/self/cgroup': `0::${group}`,
  'proc/self/mountinfo': '42 32 0:39 / /sys/fs/cgroup rw shared:9 - cgroup2 cgroup2 rw,nsdelegate',
  ...Object.fromEntries(quotas.map(([folder, max]) => [`sys/fs/cgroup${folder}/cpu.max`, max])),
});

const version1 = (group, root, quotas) => ({
  'proc/self/cgroup': `3:cpuset:/other\n2:cpu,cpuacct:${group}\n0::/`,
  'proc/self/mountinfo': [
    '35 32 0:32 / /sys/cpuset rw - cgroup cgroup rw,cpuset',
    `33 32 0:30 ${root} /sys/the\\040cpu rw - cgroup cgroup rw,cpu,cpuacct`,
    '42 32 0:39 / /sys/unified rw - cgroup2 cgroup2 rw',
  ].join('\n'),
  ...Object.fromEntries(
    quotas.flatMap(([folder, quota]) => [
      [`sys/the cpu${folder}/cpu.cfs_quota_us`, quota],
      [`sys/the cpu${folder}/cpu.cfs_period_us`, 50000],
    ]),
  ),
});

// prettier-ignore
test.each([
  ["a container's quota", 1, version2('/', [['', '100000 100000']])],
  ['less than a core', 1, version2('/', [['', '20000 100000']])],
  ['a quota above the cores', 4, version2('/', [['', '800000 100000']])],
  ['the quota of a group above', 2, version2('/a/b/c', [['/a/b/c', 'max 100000'], ['/a/b', '300000 100000'], ['/a', '250000 100000']])],
  ['version 1, nested', 2, version1('/a/b', '/', [['/a/b', -1], ['/a', 100000], ['', -1]])],
  ['version 1, with part of the tree mounted', 1, version1('/pod/a', '/pod', [['/a', 50000], ['', 150000]])],
  ['version 1, with no quota', 4, version1('/', '/', [['', -1]])],
  ['no cgroups', 4, {}],
])("'auto' follows %s: %d", async (_, threads, files) => {
  expect(await threadsWith(files)).toBe(threads);
});
