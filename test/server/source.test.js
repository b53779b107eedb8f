// Modules that need a compiler. test/interop/everyday has the real ones.
const { writeFileSync } = require('node:fs');
const { inChild } = require('../support/helpers');
const { scratch } = require('./support');

const SOURCE = 'enum Unused {}\nmodule.exports = () => {};';
const HOOK = `require.extensions['.ts'] = (module, file) =>
  module._compile(require('fs').readFileSync(file, 'utf8').replace(/^enum.*/, ''), file);`;

function write(name, text) {
  const file = scratch(name);
  writeFileSync(file, text);
  return file;
}

function start(threads, flags) {
  const main = ({ bindTcp }, config) =>
    bindTcp({ host: '127.0.0.1', ...config }).then(
      (server) => server.close().then(() => 'served'),
      (error) => `${error.code}: ${error.message}`,
    );
  return inChild(main, { argument: { initializer: write('service.ts', SOURCE), threads }, flags });
}

describe.each([undefined, 1])('with threads: %s, a .ts module', (threads) => {
  test('loads through a hook of require', async () => {
    expect(await start(threads, ['--require', write('hook.cjs', HOOK)])).toBe('served');
  });

  test('that nothing compiles gives the remedy', async () => {
    expect(await start(threads)).toMatch(/^ERR_MILLRACE_SERVER_START: .*node --import tsx/s);
  });
});
