// What becomes of a port and its sockets as workers and servers come and go.
const { rmSync, writeFileSync } = require('node:fs');
const { numbers, open, peer } = require('../support/datagrams');
const { until } = require('../support/helpers');
const { startServer, stopPrograms } = require('../support/programs');
const { linesOf, PROTOCOLS, scratch, total, UDP } = require('./support');
const { nativeOnly } = require('../support/transports');

/** A server whose worker has stopped reading. `kill` has that worker exit. */
async function stalled({ serve, tell }, { data, ...config } = {}) {
  const [log, exitsWhen] = [scratch('log'), scratch('exit')];
  const reports = [];
  const onWorkerError = (error) => reports.push(error);
  data = { ...data, log, exitsWhen };
  const server = await serve({ threads: 1, onWorkerError, data, ...config });
  await tell(server.address, 'hang');
  await until(() => linesOf(log).includes('hanging'));
  const kill = () => {
    writeFileSync(exitsWhen, '');
    return until(() => reports.length > 0);
  };
  return { server, address: server.address, kill };
}

nativeOnly('Node cannot pass a socket to another thread');
describe('a dead worker', () => {
  let warnings;
  beforeEach(() => (warnings = jest.spyOn(process, 'emitWarning').mockImplementation(() => {})));
  afterEach(() => warnings.mockRestore());

  describe.each(PROTOCOLS)('of $name', (protocol) => {
    const { tell, ask, occupy } = protocol;
    const lost = protocol === UDP ? 'unreadDatagrams' : 'cutConnections';

    test('leaves what was queued on its socket to the next', async () => {
      const { server, address, kill } = await stalled(protocol);
      const answers = [await tell(address, 'who'), await tell(address, 'who')];
      await kill();
      answers.push(await tell(address, 'who'));
      expect(await Promise.all(answers.map((answer) => answer()))).toHaveLength(3);
      await server.close();
      expect(await server.stats()).toMatchObject([{ restarts: 1, [lost]: 0 }]);
      await occupy(address.port);
    });

    test('that cannot be replaced gives its socket up, and says what was on it', async () => {
      const brokenWhile = scratch('broken');
      const { server, address, kill } = await stalled(protocol, { data: { brokenWhile } });
      writeFileSync(brokenWhile, '');
      for (let i = 0; i < 2; i++) await tell(address, 'who');
      await kill();
      await until(() => warnings.mock.calls.length > 0);
      expect(warnings.mock.calls).toMatchObject([[{ code: 'MILLRACE_SERVER_LOSS', [lost]: 2 }]]);
      rmSync(brokenWhile);
      await until(async () => total(await server.stats(), 'restarts') === 1);
      expect(await ask(address)).toMatchObject({ index: 0 });
      await server.close();
      expect(warnings).toHaveBeenCalledTimes(1);
    });

    test('has its queue counted by a close that comes before the next', async () => {
      const brokenWhile = scratch('broken');
      const { server, address, kill } = await stalled(protocol, { data: { brokenWhile } });
      writeFileSync(brokenWhile, '');
      await tell(address, 'who');
      await kill();
      await server.close();
      expect(warnings.mock.calls).toMatchObject([[{ [lost]: 1 }]]);
      await occupy(address.port);
    });
  });

  test("does not have its socket's drops counted again", async () => {
    const options = { recvBufferSize: 4096 };
    const [log, exitsWhen] = [scratch('log'), scratch('exit')];
    const data = { log, exitsWhen };
    const server = await UDP.serve({ threads: 1, options, data, onWorkerError() {} });
    const client = await peer();
    await client.send(server.address, ...Array(501).fill(Buffer.alloc(3000)));
    const accounted = async () => {
      const [{ received, kernelDrops }] = await server.stats();
      return received + kernelDrops;
    };
    await until(async () => (await accounted()) === 501);
    await client.send(server.address, 'hang');
    await until(() => linesOf(log).includes('hanging'));
    await client.send(server.address, ...numbers(50));
    writeFileSync(exitsWhen, '');
    await until(async () => total(await server.stats(), 'restarts') === 1);
    await server.close();
    expect(await accounted()).toBe(552);
  });
});

test("a channel that a worker's handler closes frees its port", async () => {
  const { address } = await UDP.serve({ threads: 1 });
  await UDP.tell(address, 'close');
  await until(() => UDP.occupy(address.port).catch(() => false));
});

nativeOnly('A portable server has one socket');
describe('random balance', () => {
  afterEach(stopPrograms);
  const options = { reusePort: true };

  async function socketsReached(server) {
    const client = await peer();
    await client.send(server.address, ...numbers(100));
    await client.take(100);
    return (await server.stats()).filter(({ received }) => received > 0).length;
  }

  test.each([{ sockets: 2 }, { threads: 2 }])('ends with its server: %j', async (how) => {
    const old = await UDP.serve({ ...how, balance: 'random' });
    const { address } = old;
    // Plain channels, which leave the port's balance as they find it.
    const others = [];
    for (let i = 0; i < 4; i++) others.push(await open({ bind: address, options }));
    await old.close();
    await (await peer()).send(address, ...numbers(100));
    const counts = () => others.map(({ received }) => received.length);
    await until(() => counts().reduce((a, b) => a + b) === 100);
    expect(counts().sort()).toEqual([0, 0, 0, 100]);
  });

  test('is not left to the next server by one that is killed', async () => {
    const source = `require('millrace')
      .bindUdp({ host: '127.0.0.1', sockets: 2, balance: 'random', initializer() {} })
      .then(({ address }) => console.log('port ' + address.port))`;
    const old = await startServer([process.execPath, '-e', source]);
    const { port } = old.address;
    const server = await UDP.serve({ port, sockets: 4, options });
    await old.stop();
    expect(await socketsReached(server)).toBe(1);
  });
});
