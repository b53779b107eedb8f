const { once } = require('node:events');
const { existsSync, readFileSync, writeFileSync } = require('node:fs');
const net = require('node:net');
const { closing } = require('../support/closing');
const { deferred, inChild, until } = require('../support/helpers');
const { isNative } = require('../support/transports');
const { scratch, served, SERVICE, TCP, total } = require('./support');

const serve = (config) => TCP.serve({ host: undefined, ...config });

async function tell(path, request) {
  const socket = net.connect(path);
  closing({ close: () => socket.destroy() });
  await once(socket, 'connect');
  await new Promise((resolve) => socket.on('error', () => {}).write(request, resolve));
  return socket;
}

async function answerOn(socket) {
  const [answer] = await once(socket, 'data');
  socket.end();
  return JSON.parse(answer);
}

const ask = async (path) => answerOn(await tell(path, 'who'));

describe.each([
  [{}, 1],
  [{ sockets: 2 }, served(2)],
  [{ threads: 2 }, served(2)],
])('with %j', (config, size) => {
  test('a close finishes a request, counts it, and removes the file', async () => {
    const path = scratch('socket');
    const server = await serve({ ...config, path });
    expect(server.address).toEqual({ family: 'Unix', path });
    await ask(path);
    const answer = answerOn(await tell(path, 'slow'));
    await server.close();
    expect(await answer).toHaveProperty('index');
    expect(existsSync(path)).toBe(false);
    const stats = await server.stats();
    expect(stats).toHaveLength(size);
    expect([total(stats, 'accepted'), total(stats, 'cutConnections')]).toEqual([2, 0]);
  });

  test('a new server can take the path while the old one finishes', async () => {
    const path = scratch('socket');
    const old = await serve({ ...config, path });
    const client = await tell(path, 'who');
    await once(client, 'data');
    const closed = old.close({ timeout: 20_000 });
    await until(() => !existsSync(path));
    const next = await serve({ path, data: { tag: 'next' } });
    client.end();
    await closed;
    expect(await ask(path)).toMatchObject({ tag: 'next' });
    await next.close();
  });

  test('a file that exists is left alone', async () => {
    const path = scratch('socket');
    writeFileSync(path, 'mine');
    await expect(serve({ ...config, path })).rejects.toMatchObject({ code: 'EADDRINUSE' });
    expect(readFileSync(path, 'utf8')).toBe('mine');
  });
});

test('a dead worker is replaced on the same path', async () => {
  const path = scratch('socket');
  const died = deferred();
  const server = await serve({ threads: 1, path, onWorkerError: died.resolve });
  const { threadId } = await ask(path);
  await tell(path, 'exit');
  await died;
  if (!isNative) await until(async () => total(await server.stats(), 'restarts') === 1);
  expect((await ask(path)).threadId).not.toBe(threadId);
  await server.close();
  expect(existsSync(path)).toBe(false);
});

test('the workers of a cluster share a path among their threads', async () => {
  const main = async (_, { primary, plan }) => {
    const { fork, survey, disconnect } = require(primary);
    const workers = await Promise.all([fork(plan), fork(plan)]);
    return [(await survey(plan, plan.path, 2)).size, await disconnect(workers)];
  };
  const primary = require.resolve('./fixtures/cluster-primary');
  const plan = { kind: 'bindTcp', threads: 2, path: scratch('socket') };
  expect(await inChild(main, { argument: { primary, plan } })).toEqual([2, [0, 0]]);
});

test('after unref() the process can end, which removes the file', async () => {
  const main = async ({ bindTcp }, config) => void (await bindTcp(config)).unref();
  const path = scratch('socket');
  await inChild(main, { argument: { path, threads: 2, initializer: SERVICE, data: {} } });
  expect(existsSync(path)).toBe(false);
});

(process.platform === 'linux' ? test : test.skip)('threads serve an abstract name', async () => {
  // Node 20 pads a name to this length.
  const path = `\0${scratch('abstract')}`.padEnd(108, '\0');
  const server = await serve({ threads: 2, path });
  expect(await ask(path)).toHaveProperty('index');
  await server.close();
});

test.each([
  [{ port: 0 }, 'path'],
  [{ host: '127.0.0.1' }, 'path'],
  [{ path: '' }, 'path'],
  [{ balance: 'random' }, 'balance'],
  [{ options: { reusePort: true } }, 'reusePort'],
])('a path with %j is refused', async (config, option) => {
  await expect(serve({ path: scratch('socket'), ...config })).rejects.toMatchObject({ option });
});
