// The package under a user's tools.
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { SECRET_PATTERN } = require('../../buffer/support/comparisons');
const { root } = require('../../support/helpers');
const { nodeVersion } = require('../../support/node-versions');
const { attempt, installTools, run } = require('../../support/tools');

jest.setTimeout(300_000);

let tools, work;

beforeAll(async () => {
  work = fs.mkdtempSync(path.join(os.tmpdir(), 'millrace-'));
  tools = await installTools(path.join(__dirname, 'tools'), { withOptional: true });
});

afterAll(() => fs.rmSync(work, { recursive: true, force: true }));

test('vitest compares and prints buffers by their readable bytes', async () => {
  const config = path.join(work, 'vitest.config.mjs');
  const settings = { cacheDir: work, test: { globals: true, include: ['*.vitest.mjs'] } };
  fs.writeFileSync(config, `export default ${JSON.stringify(settings)}`);
  const vitest = [await nodeVersion(24), `${tools}/vitest/vitest.mjs`];
  const { stdout, stderr } = await attempt([...vitest, 'run', '--config', config], {
    cwd: __dirname,
    env: { NO_COLOR: '1' },
  });
  const output = stdout + stderr;
  expect(output).toMatch(/Tests +2 failed \| 5 passed/);
  expect(output).toMatch(/^- .*61 62 64.*\n\+ .*61 62 63/m);
  expect(output).toMatch(/^- .*2d 65 67.*\n\+ .*2d 65 66/m);
  expect(output).not.toMatch(SECRET_PATTERN);
});

test.each(['22.7.0', 24])('so does node:assert of Node %s', async (version) => {
  const source = `const { faultsOf } = require('./test/buffer/support/comparisons');
    const { deepEqual, deepStrictEqual, partialDeepStrictEqual = deepEqual } = assert;
    [deepEqual, deepStrictEqual, partialDeepStrictEqual].flatMap((each) => faultsOf(each)).join()`;
  expect(await run([await nodeVersion(version), '-p', source])).toBe('\n');
});

describe('a bundle', () => {
  const REQUIRE = `import { createRequire } from 'module'; const require = createRequire(import.meta.url);`;

  async function runBundled(name, flags, env) {
    const [entry, bundle] = [path.join(work, 'entry.js'), path.join(work, 'out', name)];
    fs.writeFileSync(entry, `console.log(require('${root}').Unpooled.copiedBuffer('ok') + '')`);
    const esbuild = [`${tools}/.bin/esbuild`, '--bundle', '--platform=node'];
    await run([...esbuild, entry, `--outfile=${bundle}`, ...flags]);
    return attempt([process.execPath, bundle], { cwd: work, env });
  }

  test.each([
    ['main.cjs', []],
    ['main.mjs', ['--format=esm', `--banner:js=${REQUIRE}`]],
  ])('such as %s says to mark the package as external', async (name, flags) => {
    const { stderr } = await runBundled(name, flags, { MILLRACE_TRANSPORT: 'native' });
    expect(stderr).toMatch(/^\w+: millrace has been bundled .*--external:millrace/m);
    expect(stderr).toContain("code: 'ERR_MILLRACE_NO_BINARY'");
  });

  test('that does not insist on the binary runs without it, and warns', async () => {
    const { stdout, stderr } = await runBundled('main.cjs', []);
    expect(stdout).toBe('ok\n');
    expect(stderr).toMatch(/MILLRACE_PORTABLE_FALLBACK.*--external:millrace/);
  });

  test('that is told where the binary is runs', async () => {
    const { stdout } = await runBundled('main.cjs', [], { MILLRACE_PREBUILD: root });
    expect(stdout).toBe('ok\n');
  });
});
