// Servers under another kernel, and in a process that gives up root.
const { chmodSync, mkdirSync } = require('node:fs');
const { dirname } = require('node:path');
const { inChild, spawnNode } = require('../support/helpers');
const { scratch } = require('../server/support');

describe.each(['UDP', 'TCP'])('%s', (name) => {
  test('under gVisor, threads share a port, and only one that is free', async () => {
    const main = async (_, name) => {
      const { serve, survey, tell } = require('./test/server/support')[name];
      const { until } = require('./test/support/helpers');
      const outcome = (promise) => promise.then(() => 'bound').catch(({ code }) => code);
      const server = await serve({ threads: 2, onWorkerError() {} });
      const { address } = server;
      const answers = (await survey(address, 2)).length;
      const stranger = await outcome(serve({ port: address.port, sockets: 2 }));
      await tell(address, 'exit');
      await until(async () => (await server.stats()).some(({ restarts }) => restarts > 0));
      await survey(address, 2);
      await server.close({ timeout: 1000 });

      const options = { reusePort: true };
      const { port } = (await serve({ options })).address;
      const friend = await outcome(serve({ port, options }));
      await require('./test/support/closing').closeAll();
      return [answers, stranger, friend];
    };
    const wrapper = ['runsc', `--root=${scratch('state')}`, '--network=none', 'do'];
    expect(await inChild(main, { argument: name, wrapper })).toEqual([2, 'EADDRINUSE', 'bound']);
  });

  describe('after setuid', () => {
    /** In a network of its own, and with the checkout where every user can reach it. */
    function asRoot(main, argument) {
      const checkout = scratch('checkout');
      mkdirSync(checkout);
      chmodSync(dirname(checkout), 0o777);
      const script = 'ip link set lo up; mount --bind . "$0"; cd "$0"; exec "$@"';
      const wrapper = ['unshare', '--net', '--mount', 'sh', '-ec', script, checkout];
      return spawnNode(main, { argument, wrapper });
    }

    test.each([
      [1, 80],
      [2, 80],
      [2, 8080],
    ])('a worker of %d on port %d is replaced, each time', async (threads, port) => {
      const main = async (_, { name, threads, port }) => {
        const { [name]: protocol, total } = require('./test/server/support');
        const { until } = require('./test/support/helpers');
        const errors = [];
        const onWorkerError = ({ code }) => errors.push(code);
        const server = await protocol.serve({ threads, port, onWorkerError });
        process.setuid(65534);
        for (const restarts of [1, 2]) {
          await protocol.tell(server.address, 'exit');
          await until(async () => total(await server.stats(), 'restarts') === restarts);
          await protocol.survey(server.address, threads);
        }
        await server.close();
        await require('./test/support/closing').closeAll();
        return errors;
      };
      const result = Array(2).fill('ERR_MILLRACE_WORKER_EXIT');
      expect(await asRoot(main, { name, threads, port })).toMatchObject({ stderr: '', result });
    });

    test('a worker that keeps failing gives up its share, and serves once it can', async () => {
      const main = async (_, name) => {
        const fs = require('node:fs');
        const { [name]: protocol, total } = require('./test/server/support');
        const { until } = require('./test/support/helpers');
        const data = { brokenWhile: require('node:path').resolve('../broken') };
        let dead;
        const onWorkerError = (_, index) => (dead = index);
        const server = await protocol.serve({ threads: 2, port: 80, data, onWorkerError });
        process.setuid(65534);
        fs.writeFileSync(data.brokenWhile, '');
        await protocol.tell(server.address, 'exit');
        await until(() => dead !== undefined);
        // Some of these wait on the dead worker's socket, so giving it up brings a warning.
        for (let i = 0; i < 30; i++) await protocol.tell(server.address, 'who');
        await require('node:events').once(process, 'warning');
        const served = new Set();
        for (let i = 0; i < 20; i++) served.add((await protocol.ask(server.address)).index);

        fs.rmSync(data.brokenWhile);
        await until(async () => total(await server.stats(), 'restarts') === 1);
        await protocol.survey(server.address, 2);
        await require('./test/support/closing').closeAll();
        return [...served].map((index) => index + dead);
      };
      const { result, stderr } = await asRoot(main, name);
      expect([result, stderr]).toEqual([[1], expect.stringMatching('MILLRACE_SOCKET_SHARED')]);
    });
  });
});

test("the worker that takes a socket over can join its last worker's multicast group", async () => {
  const main = async () => {
    const { linesOf, scratch, UDP } = require('./test/server/support');
    const { until } = require('./test/support/helpers');
    const data = { log: scratch('log'), exitsWhen: scratch('exit'), group: '239.1.2.3' };
    const server = await UDP.serve({ host: '0.0.0.0', threads: 1, data, onWorkerError() {} });
    const group = { host: data.group, port: server.address.port };
    await until(() => linesOf(data.log).includes('joined'));
    await UDP.tell(group, 'hang');
    await until(() => linesOf(data.log).includes('hanging'));
    const answer = await UDP.tell(group, 'who');
    require('node:fs').writeFileSync(data.exitsWhen, '');
    await answer();
    await UDP.ask(group);
    const log = linesOf(data.log);
    await require('./test/support/closing').closeAll();
    return log;
  };
  const script = 'ip link set lo up multicast on; ip route add 224.0.0.0/4 dev lo; exec "$@"';
  const log = await inChild(main, { wrapper: ['unshare', '--net', 'sh', '-ec', script, 'sh'] });
  expect(log).toEqual(['setup', 'joined', 'hanging', 'setup', 'joined']);
});
