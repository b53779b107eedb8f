// The process under test. The steady servers are held to exact counts. The threaded ones lose a
// worker now and then. All of them meet the faults that the driver orders.
const { closeSync, openSync } = require('node:fs');
const { setTimeout: sleep } = require('node:timers/promises');
const { bindTcp, bindUdp, PooledByteBufAllocator } = require('millrace');
const { until } = require('../support/helpers');
const { alive } = require('./census');
const { seen } = require('./handlers');
const { holdings, IS_NATIVE, MAX_DATAGRAM, residentBytes } = require('./protocol');
const { relayed } = require('./relays');
const { room, served, startServices } = require('./services');
const { sessionTopic, startSessions } = require('./sessions');

/** Optimized code and reused objects can keep the last few channels of a kind. */
const MAX_UNCOLLECTED = 16;
/** The portable transport gives each of the two threaded servers a single worker. */
const WORKERS = IS_NATIVE ? 4 : 2;

const allocator = new PooledByteBufAllocator({ maxMemory: 32 * 2 ** 20 });
const workers = new Set();
const warnings = [];
/** A dead worker's empty socket is closed at once, and input can reach it as it closes. */
const lostAtDeaths = [];
let servers;
let terminations = 0;
/** True from a worker's death until its replacement starts. */
let hasJustDied = false;

process.on('worker', (worker) => {
  hasJustDied = false;
  workers.add(worker.once('exit', () => workers.delete(worker)));
});
process.on('warning', (warning) => {
  const { code, unreadDatagrams = 0, cutConnections = 0 } = warning;
  if (hasJustDied && code === 'MILLRACE_SERVER_LOSS') {
    lostAtDeaths.push({ unreadDatagrams, cutConnections });
  } else if (warning.cause?.code !== 'EMFILE') {
    warnings.push(warning.message);
  }
});

/** Takes all that `take` gives, and keeps it for a while. */
async function hoard(take, giveBack) {
  const taken = [];
  for (let round = 0; round < 20; round++) {
    try {
      for (;;) taken.push(take());
    } catch {
      await sleep(10);
    }
  }
  taken.forEach((each) => giveBack(each));
}

async function areWorkersBack() {
  const stats = [...(await servers.threadedUdp.stats()), ...(await servers.threadedTcp.stats())];
  return stats.reduce((sum, { restarts }) => sum + restarts, 0) >= terminations;
}

async function areConnectionsGone() {
  const stats = await Promise.all(Object.values(servers).map((server) => server.stats()));
  return stats.flat().every(({ connections, sessions }) => !connections && !sessions);
}

function areChannelsCollected() {
  globalThis.gc();
  return Object.values(alive).every((count) => count <= MAX_UNCOLLECTED);
}

const commands = {
  async start(config) {
    const common = { host: '127.0.0.1', initializer: require.resolve('./handlers') };
    const threaded = { ...common, threads: 2, onWorkerError: () => (hasJustDied = true) };
    // One at a time keeps the echoes of an async handler in order.
    const childOptions = { allowHalfOpen: true, maxConcurrency: 1 };
    const options = { allocator, maxDatagramSize: MAX_DATAGRAM, maxConcurrency: 64 };
    servers = {
      udp: await bindUdp({ ...common, sockets: 2, options }),
      tcp: await bindTcp({ ...common, childOptions: { ...childOptions, allocator } }),
      threadedUdp: await bindUdp({ ...threaded, balance: 'random' }),
      threadedTcp: await bindTcp({ ...threaded, childOptions }),
      ...(await startServices(config)),
      ...(await startSessions()),
    };
    return Object.fromEntries(Object.entries(servers).map(([name, each]) => [name, each.address]));
  },
  exhaustDescriptors: () => hoard(() => openSync('/dev/null'), closeSync),
  exhaustAllocator: () =>
    hoard(
      () => allocator.buffer(1024),
      (buffer) => buffer.release(),
    ),
  terminateWorker() {
    terminations++;
    return [...workers][0]?.terminate();
  },
  async stop() {
    // A close loses what waits on a dead worker's socket, and says so.
    await until(areWorkersBack, 5000).catch(() => {});
    // Every client has left, so a connection or session that needs the close to end it is a leak.
    await until(areConnectionsGone, 5000);
    // Before the close, which would free whatever a server has kept.
    await until(areChannelsCollected, 5000).catch(() => {
      throw new Error(`Closed channels are still in memory: ${JSON.stringify(alive)}`);
    });
    const stats = {};
    for (const [name, server] of Object.entries(servers)) {
      await server.close();
      stats[name] = await server.stats();
    }
    const members = room.size + sessionTopic.size;

    return { stats, seen, served, relayed, members, warnings, lostAtDeaths };
  },
  /** Once every worker is back, since each holds megabytes. */
  resident: () => (workers.size === WORKERS ? residentBytes() : undefined),
  holdings: () => holdings(allocator),
};

// Node opens some descriptors of its own on first use, which would count as leaks.
void [process.stdout, process.stderr];
process.on('message', async ({ command, argument }) => {
  process.send({ result: await commands[command](argument) });
});
