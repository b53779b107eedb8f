// Mixed load on loopback, with faults: UDP, TCP, files, TLS, SNI, gzip, HTTP, WebSocket, relays,
// sessions, chains, topics and a group. It fails if anything is wrong, lost or leaked.
// usage: npm run soak -- [SECONDS]      Ten minutes by default.
const assert = require('node:assert/strict');
const { spawn } = require('node:child_process');
const { once } = require('node:events');
const { mkdtempSync, rmSync, writeFileSync } = require('node:fs');
const { tmpdir } = require('node:os');
const path = require('node:path');
const { makeCertificates } = require('../support/certificates');
const { until, sleep } = require('../support/helpers');
const { datagramClient, HANG_AFTER, inTime, PATTERN, streamClient } = require('./clients');
const { httpClient } = require('./http-client');
const { holdings, IS_NATIVE, residentBytes, seeded, TLS_ENGINES } = require('./protocol');
const { relayClient, startOrigin } = require('./relays');
const { chatClient, fileClient } = require('./service-clients');
const { sessionClient } = require('./sessions');
const { sniClient } = require('./sni');
const { webSocketClient } = require('./websocket');

// Without descriptors, Node closes new connections and tells nobody, so no count would be exact.
const FAULTS = [
  'exhaustAllocator',
  'terminateWorker',
  ...(IS_NATIVE ? ['exhaustDescriptors'] : []),
];
const FILE_SERVICES = ['plain', 'gzip', ...TLS_ENGINES.map((engine) => `${engine}Tls`)];
/** Resident memory moves by about this much with the collector, and as workers come and go. */
const MEMORY_NOISE = 32 * 2 ** 20;
const MIN_SAMPLES = 4;
/** The time after each fault, in ms. No fault begins with less than this left. */
const RECOVERY = 1500;

const sum = (rows, ...keys) =>
  rows.reduce((all, row) => all + keys.reduce((n, key) => n + row[key], 0), 0);

function startServer() {
  // A small young generation and a fixed threshold for mmap stop V8 and malloc from growing their
  // reserves for minutes, which would look like a leak.
  const node = [
    process.execPath,
    '--expose-gc',
    '--max-semi-space-size=4',
    require.resolve('./server'),
  ];
  const child = spawn('sh', ['-c', 'ulimit -n 512 && exec "$@"', 'sh', ...node], {
    stdio: ['ignore', 'inherit', 'pipe', 'ipc'],
    env: { ...process.env, NODE_NO_WARNINGS: '1', MALLOC_MMAP_THRESHOLD_: '131072' },
  });
  // A check that fails must not leave the server running.
  process.on('exit', () => child.kill());
  child.stderr.pipe(process.stderr);
  child.on('exit', (status, signal) => assert.equal(signal ?? status, 0, 'The server died'));
  const ask = async (command, argument) => {
    child.send({ command, argument });
    return (await once(child, 'message'))[0].result;
  };
  return { ask, end: () => child.disconnect() };
}

/** Orders one fault after another. Returns both processes' resident memory along the way. */
async function injectFaults(ask, seconds) {
  const resident = { server: [], clients: [] };
  const end = performance.now() + seconds * 1000 - RECOVERY;
  // A loaded machine may need longer for enough samples.
  const limit = () => end + (resident.server.length < MIN_SAMPLES ? HANG_AFTER : 0);
  for (let i = 0; performance.now() < limit(); i++) {
    await ask(FAULTS[i % FAULTS.length]);
    await sleep(RECOVERY);
    const server = await ask('resident');
    if (server !== undefined) resident.server.push(server);
    resident.clients.push(residentBytes());
  }
  return resident;
}

/** The first quarter is for warming up. The last must be no higher than the second. */
function checkFlat(name, samples) {
  const quarter = (n) =>
    samples.slice((samples.length * n) >> 2, (samples.length * (n + 1) + 3) >> 2);
  const [early, late] = [quarter(1), quarter(3)].map((part) => Math.max(...part));
  console.log(`Resident memory of the ${name}: ${early >> 20} MiB, then ${late >> 20} MiB`);
  assert.ok(samples.length >= MIN_SAMPLES, 'The soak was too short to follow memory');
  assert.ok(late <= early + MEMORY_NOISE, `The memory of the ${name} grows`);
}

function checkCounts(outcome, steadyStreams, steadyDatagrams) {
  const { stats, seen, served, relayed, warnings, lostAtDeaths } = outcome;
  assert.deepEqual(warnings, []);
  const threaded = [...stats.threadedUdp, ...stats.threadedTcp];
  for (const loss of ['unreadDatagrams', 'cutConnections']) {
    assert.equal(
      sum(lostAtDeaths, loss),
      sum(threaded, loss),
      `Warnings and stats differ on ${loss}`,
    );
  }
  console.log('Lost as the sockets of dead workers closed:', lostAtDeaths);
  // The portable transport does not know how many datagrams the kernel has dropped.
  if (IS_NATIVE) {
    const accounted = sum(stats.udp, 'received', 'kernelDrops', 'truncated', 'discarded');
    assert.equal(accounted, sum(steadyDatagrams, 'sent'), 'Datagrams went missing');
    const replies = sum(steadyDatagrams, 'received', 'kernelDrops');
    assert.equal(replies, sum(stats.udp, 'sent'), 'Replies went missing');
  }
  const cutShort = sum(steadyStreams, 'cutShort');
  assert.ok(cutShort <= seen.outOfMemoryOnStreams, `${cutShort} connections ended early`);

  // A soak that met none of its faults would prove nothing.
  const met = {
    ...seen,
    truncated: sum(stats.udp, 'truncated'),
    discarded: sum(stats.udp, 'discarded'),
    ...(IS_NATIVE && {
      kernelDrops: sum(stats.udp, 'kernelDrops'),
      acceptErrors: sum(stats.tcp, 'acceptErrors'),
    }),
    restarts: sum(threaded, 'restarts'),
    uploadsFailed: served.uploadsFailed,
    upstreamsRefused: relayed.refused,
    sendersRefused: sum(stats.sessions, 'refused'),
    sessionsExpired: sum(stats.sessions, 'expired'),
    relayedSessionsExpired: sum(stats.sessionRelay, 'expired'),
  };
  console.log('Faults met:', met);
  for (const [fault, count] of Object.entries(met)) assert.ok(count > 0, `No ${fault}`);
}

/** `tallies` has the counts of each service's clients. A kind that never completed proves nothing. */
function checkServices({ served, relayed, members }, tallies) {
  const cutShort = (...names) =>
    sum(
      names.flatMap((name) => tallies[name]),
      'cutShort',
    );
  const downloads = cutShort(...FILE_SERVICES, 'http');
  assert.ok(downloads <= served.filesWithoutDescriptor, `${downloads} downloads ended early`);
  const relays = cutShort('relay', 'sniRouter');
  assert.ok(relays <= relayed.withoutDescriptor, `${relays} relays ended early`);
  assert.equal(cutShort('sni'), 0, 'Connections with SNI ended early');
  assert.equal(relayed.unfinished, 0, 'Relays have not resolved');
  assert.equal(members, 0, 'Closed channels have stayed in their group or topic');

  console.log('Work done:');
  for (const [name, rows] of Object.entries(tallies)) {
    const kinds = Object.keys(rows[0]).filter((kind) => kind !== 'cutShort');
    console.log(`  ${name}: ${kinds.map((kind) => `${sum(rows, kind)} ${kind}`).join(', ')}`);
    for (const kind of kinds) assert.ok(sum(rows, kind) > 0, `No ${name} ${kind}`);
  }
}

/** Starts every client. Resolves, once `signal` has stopped them, to their results by service. */
async function runClients(addresses, ca, origin, signal) {
  const clients = {
    tcp: [16, streamClient],
    threadedTcp: [4, streamClient],
    udp: [6, datagramClient],
    threadedUdp: [2, datagramClient],
    chat: [4, chatClient],
    http: [2, httpClient],
    webSocket: [2, webSocketClient(ca)],
    ...Object.fromEntries(FILE_SERVICES.map((name) => [name, [1, fileClient(name, ca)]])),
    relay: [2, relayClient(origin, addresses.refusedRelay)],
    sni: [1, sniClient(ca)],
    sniRouter: [1, sniClient(ca)],
    sessions: [1, sessionClient('cookies', 'echoes', 'broadcasts')],
    sessionRelay: [1, sessionClient('echoes')],
  };
  let seed = 0;
  const runs = Object.entries(clients).map(async ([name, [length, client]]) => {
    const run = () => client(addresses[name], seeded(++seed), signal);
    return [name, await Promise.all(Array.from({ length }, run))];
  });
  return Object.fromEntries(await Promise.all(runs));
}

function makeFile() {
  const folder = mkdtempSync(path.join(tmpdir(), 'millrace-soak-'));
  process.on('exit', () => rmSync(folder, { recursive: true }));
  const file = path.join(folder, 'pattern');
  writeFileSync(file, PATTERN);
  return file;
}

async function main(seconds) {
  assert.ok(seconds >= 15, 'SECONDS must be a number, and at least 15');
  process.on('warning', (warning) => assert.fail(warning));
  const { ca, server: credentials, other: otherCredentials } = await makeCertificates();
  const { ask, end } = startServer();
  const before = [await ask('holdings'), holdings()];
  const origin = await startOrigin();
  const config = { file: makeFile(), credentials, otherCredentials, origin: origin.address };
  const addresses = await ask('start', config);

  const stop = new AbortController();
  const load = runClients(addresses, ca, origin, stop.signal);
  const resident = await injectFaults(ask, seconds);
  stop.abort();
  const {
    tcp: steadyStreams,
    threadedTcp: otherStreams,
    udp: steadySockets,
    threadedUdp: otherSockets,
    ...tallies
  } = await load;
  await inTime('An upstream', origin.close());

  const outcome = await ask('stop');
  const counts = () => steadySockets.map((socket) => socket.stats());
  const isSettled = () =>
    sum(counts(), 'received', 'kernelDrops') >= sum(outcome.stats.udp, 'sent');
  await until(isSettled, 2000).catch(() => {});
  for (const socket of [...steadySockets, ...otherSockets]) await socket[Symbol.asyncDispose]();

  const streams = [...steadyStreams, ...otherStreams];
  console.log(
    `${sum(streams, 'connections')} connections, ${sum(streams, 'checkedBytes')} bytes checked, ` +
      `${sum(counts(), 'sent')} datagrams sent`,
  );
  checkCounts(outcome, steadyStreams, counts());
  checkServices(outcome, tallies);
  assert.deepEqual([await ask('holdings'), holdings()], before);
  for (const [name, samples] of Object.entries(resident)) checkFlat(name, samples);
  end();
  console.log('The soak passed.');
}

void main(Number(process.argv[2] ?? 600));
