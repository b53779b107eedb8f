// Each test takes away a part of Node that the library uses, and that Node does not promise to keep.
const { inChild, spawnNode } = require('../support/helpers');
const { nativeOnly } = require('../support/transports');

nativeOnly("the portable transport uses Node's sockets as they are");
test("without _handle.fd, a cluster's worker says why it cannot take a connection", async () => {
  const { stderr, result } = await spawnNode(async () => {
    const { once } = require('node:events');
    const { disconnect, fork } = require('./test/server/fixtures/cluster-primary');
    const preload = require.resolve('./test/server/fixtures/hide-descriptors');
    const worker = await fork({ kind: 'bindTcp' }, ['--require', preload]);
    await once(require('node:net').connect(worker.bound, '127.0.0.1').resume(), 'close');
    return disconnect([worker]);
  });
  expect(stderr).toMatch(/has no socket._handle.fd. Bind with exclusive/);
  expect(result).toEqual([0]);
});

test.each([1, 2])(
  'without require.extensions, a module is served by %i threads',
  async (threads) => {
    const main = async ({ bindTcp }, threads) => {
      const modules = require('node:module');
      const { createRequire } = modules;
      modules.createRequire = (file) =>
        Object.assign(createRequire(file), { extensions: undefined });
      const initializer = require.resolve('./test/service/fixtures/echo');
      const server = await bindTcp({ host: '127.0.0.1', threads, initializer });
      await server.close();
      return server.address.port;
    };
    expect(await inChild(main, { argument: threads })).toBeGreaterThan(0);
  },
);
