// Each test's function runs as the primary, in a process of its own.
const { spawnNode } = require('../support/helpers');
const { isNative, nativeOnly } = require('../support/transports');
const { linesOf, scratch, TCP, UDP } = require('./support');

const PRIMARY = JSON.stringify(require.resolve('./fixtures/cluster-primary'));

async function lead(main, plan, env) {
  const source = `(_, plan) => (${main})(require(${PRIMARY}), plan)`;
  const { status, stderr, result } = await spawnNode(source, { argument: plan, env });
  expect([status, stderr.replace(/^.*(SERVER_LOSS|--trace-warnings).*\n/gm, '')]).toEqual([0, '']);
  return result;
}

const isUdp = ({ kind }) => kind === 'bindUdp' || kind === 'Bootstrap';

/** Both workers serve one port, the second alone after the first has left, and both end. */
async function share({ fork, survey, disconnect }, { each = 1, execArgv, ...plan }) {
  let listening = 0;
  require('node:cluster').on('listening', () => listening++);
  const workers = await Promise.all([fork(plan, execArgv), fork(plan, execArgv)]);
  const [first, second] = workers;
  const serving = (await survey(plan, first.bound, 2, 2 * each)).size;
  const statuses = await disconnect([first]);
  const left = [...(await survey(plan, first.bound, 1))];
  statuses.push(...(await disconnect([second])));
  const isOnePort = first.bound === second.bound;
  return {
    isOnePort,
    listening,
    serving,
    isLeft: String(left) === String(second.process.pid),
    statuses,
  };
}
const SHARED = { isOnePort: true, listening: 2, serving: 2, isLeft: true, statuses: [0, 0] };

describe.each([
  { kind: 'bindTcp' },
  { kind: 'bindUdp' },
  { kind: 'ServerBootstrap' },
  { kind: 'Bootstrap' },
  { kind: 'bindTcp', threads: 2 },
  { kind: 'bindUdp', threads: 2 },
])('in a cluster, %j', (plan) => {
  test('shares its port, and closes at a disconnect', async () => {
    const port = plan.kind === 'Bootstrap' ? await freePort(UDP) : 0;
    // Which thread reads a shared UDP socket is up to the scheduler.
    const each = plan.threads && isNative && !isUdp(plan) ? 2 : 1;
    expect(await lead(share, { ...plan, port, each })).toEqual(SHARED);
  });

  test("does not join a stranger's port", async () => {
    const { serve } = isUdp(plan) ? UDP : TCP;
    const { port } = (await serve({ options: { reusePort: true } })).address;
    const main = async ({ fork, disconnect }, plan) => {
      const worker = await fork(plan);
      return [worker.bound, await disconnect([worker])];
    };
    expect(await lead(main, { ...plan, port })).toEqual(['EADDRINUSE', [0]]);
  });
});

test.each([
  ['a port that is named', async () => ({ kind: 'bindTcp', port: await freePort() })],
  ['a Unix socket', () => ({ kind: 'ServerBootstrap', path: scratch('socket') })],
  ['several sockets', () => ({ kind: 'bindTcp', sockets: 2, each: isNative ? 2 : 1 })],
  [
    'the preload for dgram',
    () => ({ kind: 'bindUdp', execArgv: ['-r', 'millrace/dgram/register'] }),
  ],
])('workers share with %s', async (_, plan) => {
  expect(await lead(share, await plan())).toEqual(SHARED);
});

async function freePort({ serve } = TCP) {
  const server = await serve({});
  await server.close();
  return server.address.port;
}

test('workers share a listener when the primary does not distribute', async () => {
  const env = { NODE_CLUSTER_SCHED_POLICY: 'none' };
  expect(await lead(share, { kind: 'bindTcp' }, env)).toEqual(SHARED);
});

test('a UDP client that binds port 0 has a port of its own', async () => {
  const main = async ({ fork }, plan) => {
    const workers = [await fork(plan), await fork(plan)];
    for (const worker of workers) worker.kill();
    return workers.map(({ bound }) => bound);
  };
  const ports = await lead(main, { kind: 'Bootstrap' });
  expect([...new Set(ports)]).toEqual([expect.any(Number), expect.any(Number)]);
});

test.each(['bindTcp', 'Bootstrap'])('with exclusive, each %s has its own port', async (kind) => {
  const main = async ({ fork }, plan) => {
    const workers = [await fork(plan), await fork(plan)];
    workers.push(await fork({ ...plan, port: workers[0].bound }));
    for (const worker of workers) worker.kill();
    return [workers[0].bound === workers[1].bound, workers[2].bound];
  };
  expect(await lead(main, { kind, options: { exclusive: true } })).toEqual([false, 'EADDRINUSE']);
});

test.each([{ kind: 'bindTcp' }, { kind: 'bindTcp', threads: 1 }, { kind: 'ServerBootstrap' }])(
  'a connection of %j outlasts the disconnect, and the worker ends with it',
  async (plan) => {
    const main = async ({ fork, client }, plan) => {
      const worker = await fork(plan);
      const connection = await client(plan, worker.bound);
      await connection.ask();
      worker.disconnect();
      const refused = await client(plan, worker.bound).catch(({ code }) => code);
      await require('node:timers/promises').setTimeout(100);
      const { pid } = await connection.ask();
      const isTornDown = require('node:fs').existsSync(process.env.LOG);
      connection.close();
      return [refused, pid === worker.process.pid, isTornDown, await worker.exit];
    };
    const LOG = scratch('log');
    expect(await lead(main, plan, { LOG })).toEqual(['ECONNREFUSED', true, false, 0]);
    expect(linesOf(LOG)).toEqual(plan.kind === 'bindTcp' ? ['teardown'] : []);
  },
);

test('close() puts a deadline on the connections that a disconnect has left', async () => {
  const main = async ({ fork, client }, plan) => {
    const worker = await fork(plan);
    const connection = await client(plan, worker.bound);
    await connection.ask();
    await connection.ask('disconnect');
    worker.kill('SIGUSR2');
    return worker.exit.finally(connection.close);
  };
  expect(await lead(main, { kind: 'bindTcp' })).toBe(0);
});

test('a UDP server answers what it has read when its worker disconnects itself', async () => {
  const main = async ({ fork, client }, plan) => {
    const worker = await fork(plan);
    const peer = await client(plan, worker.bound);
    const { pid } = await peer.ask('disconnect').finally(peer.close);
    return [pid === worker.process.pid, await worker.exit];
  };
  expect(await lead(main, { kind: 'bindUdp' })).toEqual([true, 0]);
});

test('a bind after the disconnect fails, and does not hang', async () => {
  const main = async ({ fork }, plan) => (await fork(plan)).exit;
  expect(await lead(main, { kind: 'bindTcp', late: true })).toBe(5);
});

nativeOnly('in a cluster it serves on the main thread');
test.each(['bindTcp', 'bindUdp'])('a dead thread of %s is replaced on the port', async (kind) => {
  const main = async ({ fork, client, disconnect }, plan) => {
    const worker = await fork(plan);
    const first = await client(plan, worker.bound);
    const before = await first.ask();
    first.ask('exit').catch(() => {});
    let after;
    for (let tries = 0; after === undefined && tries < 200; tries++) {
      const next = await client(plan, worker.bound);
      const silence = require('node:timers/promises').setTimeout(200, undefined, { ref: false });
      const answer = await Promise.race([next.ask().catch(() => {}), silence]).finally(next.close);
      if (answer?.threadId > before.threadId) after = answer;
    }
    first.close();
    return [after.pid === before.pid, await disconnect([worker])];
  };
  expect(await lead(main, { kind, threads: 1 })).toEqual([true, [0]]);
});
