// Mixed load on loopback, with faults: UDP, TCP, files, TLS, gzip, HTTP, WebSocket, chains and a group.
// It fails if anything is wrong, lost or leaked.
// usage: npm run soak -- [SECONDS]      Ten minutes by default.
const assert = require('node:assert/strict');
const { spawn } = require('node:child_process');
const { once } = require('node:events');
const { mkdtempSync, rmSync, writeFileSync } = require('node:fs');
const { tmpdir } = require('node:os');
const path = require('node:path');
const { makeCertificates } = require('../support/certificates');
const { until, sleep } = require('../support/helpers');
const { datagramClient, PATTERN, streamClient } = require('./clients');
const { holdings, residentBytes, seeded } = require('./protocol');
const { chatClient, fileClient, httpClient } = require('./service-clients');
const { webSocketClient } = require('./websocket');

const FAULTS = ['exhaustAllocator', 'terminateWorker', 'exhaustDescriptors'];
const FILE_SERVICES = ['plain', 'gzip', 'nativeTls', 'nodeTls'];
/** Resident memory moves by about this much with the collector, and as workers come and go. */
const MEMORY_NOISE = 32 * 2 ** 20;

const sum = (rows, ...keys) =>
  rows.reduce((all, row) => all + keys.reduce((n, key) => n + row[key], 0), 0);

function startServer() {
  const node = [process.execPath, '--expose-gc', require.resolve('./server')];
  const child = spawn('sh', ['-c', 'ulimit -n 512 && exec "$@"', 'sh', ...node], {
    stdio: ['ignore', 'inherit', 'pipe', 'ipc'],
    env: { ...process.env, NODE_NO_WARNINGS: '1' },
  });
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
  const end = performance.now() + seconds * 1000;
  for (let i = 0; performance.now() < end; i++) {
    await ask(FAULTS[i % FAULTS.length]);
    await sleep(1500);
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
  assert.ok(samples.length >= 4, 'The soak was too short to follow memory');
  assert.ok(late <= early + MEMORY_NOISE, `The memory of the ${name} grows`);
}

function checkCounts({ stats, seen, warnings }, steadyStreams, steadyDatagrams) {
  assert.deepEqual(warnings, []);
  const accounted = sum(stats.udp, 'received', 'kernelDrops', 'truncated', 'discarded');
  assert.equal(accounted, sum(steadyDatagrams, 'sent'), 'Datagrams went missing');
  const replies = sum(steadyDatagrams, 'received', 'kernelDrops');
  assert.equal(replies, sum(stats.udp, 'sent'), 'Replies went missing');
  const cutShort = sum(steadyStreams, 'cutShort');
  assert.ok(cutShort <= seen.outOfMemoryOnStreams, `${cutShort} connections ended early`);

  // A soak that met none of its faults would prove nothing.
  const met = {
    ...seen,
    kernelDrops: sum(stats.udp, 'kernelDrops'),
    truncated: sum(stats.udp, 'truncated'),
    discarded: sum(stats.udp, 'discarded'),
    acceptErrors: sum(stats.tcp, 'acceptErrors'),
    restarts: sum([...stats.threadedUdp, ...stats.threadedTcp], 'restarts'),
  };
  console.log('Faults met:', met);
  for (const [fault, count] of Object.entries(met)) assert.ok(count > 0, `No ${fault}`);
}

/** `downloads` has the counts of each of `FILE_SERVICES`. A part that did no work proves nothing. */
function checkServices({ served, members }, downloads, chats, web, talks) {
  const cutShort = sum([...downloads, ...web], 'cutShort');
  assert.ok(cutShort <= served.filesWithoutDescriptor, `${cutShort} downloads ended early`);
  assert.equal(members, 0, 'Closed channels have stayed in their group');

  const work = { 'chat requests': sum(chats, 'own'), 'chat broadcasts': sum(chats, 'others') };
  FILE_SERVICES.forEach((name, i) => {
    for (const kind of ['region', 'regionLeft', 'stream', 'streamLeft']) {
      work[`${name} ${kind}`] = downloads[i][kind];
    }
  });
  for (const kind of ['echo', 'region', 'stream', 'left']) work[`http ${kind}`] = sum(web, kind);
  for (const kind of ['echoes', 'broadcasts']) work[`WebSocket ${kind}`] = sum(talks, kind);
  console.log('Work done:', work);
  for (const [part, count] of Object.entries(work)) assert.ok(count > 0, `No ${part}`);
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
  const { ca, server: credentials } = await makeCertificates();
  const { ask, end } = startServer();
  const before = [await ask('holdings'), holdings()];
  const addresses = await ask('start', { file: makeFile(), credentials });

  const stop = new AbortController();
  let seed = 0;
  const run = (count, client, address) =>
    Promise.all(Array.from({ length: count }, () => client(address, seeded(++seed), stop.signal)));
  const load = Promise.all([
    run(16, streamClient, addresses.tcp),
    run(4, streamClient, addresses.threadedTcp),
    run(6, datagramClient, addresses.udp),
    run(2, datagramClient, addresses.threadedUdp),
    run(4, chatClient, addresses.chat),
    run(2, httpClient, addresses.http),
    run(2, webSocketClient(ca), addresses.webSocket),
    ...FILE_SERVICES.map((name) => run(1, fileClient(name, ca), addresses[name])),
  ]);
  const resident = await injectFaults(ask, seconds);
  stop.abort();
  const [
    steadyStreams,
    otherStreams,
    steadySockets,
    otherSockets,
    chats,
    web,
    talks,
    ...downloads
  ] = await load;

  const outcome = await ask('stop');
  const counts = () => steadySockets.map((socket) => socket.stats());
  const isSettled = () =>
    sum(counts(), 'received', 'kernelDrops') >= sum(outcome.stats.udp, 'sent');
  await until(isSettled, 2000).catch(() => {});
  for (const socket of [...steadySockets, ...otherSockets]) await socket[Symbol.asyncDispose]();

  const streams = [...steadyStreams, ...otherStreams];
  console.log(
    `${sum(streams, 'connections')} connections, ${sum(streams, 'checkedBytes')} bytes checked, ` +
      `${sum(counts(), 'sent')} datagrams accounted for`,
  );
  checkCounts(outcome, steadyStreams, counts());
  checkServices(outcome, downloads.flat(), chats, web, talks);
  assert.deepEqual([await ask('holdings'), holdings()], before);
  for (const [name, samples] of Object.entries(resident)) checkFlat(name, samples);
  end();
  console.log('The soak passed.');
}

void main(Number(process.argv[2] ?? 600));
