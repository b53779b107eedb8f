const { transportInfo } = require('millrace');
const { spawnNode } = require('../support/helpers');

/** Loads the package after `pretence` has run, with only these of its variables set. */
function load(env, pretence = '') {
  const main = ({ transportInfo }) => ({
    ...transportInfo(),
    isNodesDgram: require('millrace/dgram').Socket === require('node:dgram').Socket,
    hasAddon: Object.keys(require.cache).some((file) => file.endsWith('millrace.node')),
  });
  const flags = ['--import', `data:text/javascript,${pretence}`];
  return spawnNode(main, { flags, env: { MILLRACE_TRANSPORT: '', ...env } });
}

const portable = (reason) => ({
  name: 'portable',
  reason: expect.stringMatching(reason),
  isNodesDgram: true,
  hasAddon: false,
});

const NO_BINARY = { MILLRACE_PREBUILD: __dirname };

test('the suite runs on the transport that it was asked to', () => {
  expect(transportInfo().name).toBe(process.env.MILLRACE_TRANSPORT ?? 'native');
});

test.each(['', 'native'])('Node on Linux gets the native one, with "%s"', async (name) => {
  const { result, stderr } = await load({ MILLRACE_TRANSPORT: name });
  expect([result, stderr]).toEqual([{ name: 'native', isNodesDgram: false, hasAddon: true }, '']);
});

test('the portable one can be asked for, and does not load the addon', async () => {
  const { result, stderr } = await load({ MILLRACE_TRANSPORT: ' Portable ' });
  expect([result, stderr]).toEqual([portable('MILLRACE_TRANSPORT'), '']);
});

test('another name is refused', async () => {
  const { stderr } = await load({ MILLRACE_TRANSPORT: 'epoll' });
  expect(stderr).toMatch(/MILLRACE_TRANSPORT.*native.*portable/);
  expect(stderr).toContain('ERR_MILLRACE_INVALID_OPTION');
});

test('a binary that does not load gives the portable one, and one warning with the remedy', async () => {
  const { result, stderr } = await load(NO_BINARY);
  expect(result).toEqual(portable('does not exist'));
  expect(stderr.match(/\[MILLRACE_\w+\].*/g)).toEqual([
    expect.stringMatching(
      /PORTABLE_FALLBACK.*unset MILLRACE_PREBUILD.*MILLRACE_TRANSPORT=portable/,
    ),
  ]);
});

test('it is an error to whoever insists on the native one', async () => {
  const { status, stderr } = await load({ ...NO_BINARY, MILLRACE_TRANSPORT: 'native' });
  expect([status, stderr]).toEqual([1, expect.stringContaining('ERR_MILLRACE_NO_BINARY')]);
});

test.each([
  ['darwin', `Object.defineProperty(process, 'platform', { value: 'darwin' })`],
  ['Bun 1.2.3', `process.versions.bun = '1.2.3'`],
  ['Deno 2.1.0', `process.versions.deno = '2.1.0'`],
])('%s gets the portable one in silence, or an error if it insists', async (name, pretence) => {
  const { result, stderr } = await load({}, pretence);
  expect([result, stderr]).toEqual([portable(name), '']);
  const insisting = await load({ MILLRACE_TRANSPORT: 'native' }, pretence);
  expect(insisting.stderr).toContain('ERR_MILLRACE_UNSUPPORTED_RUNTIME');
});
