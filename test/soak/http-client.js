// The soak's HTTP client: uploads and downloads that are quick, slow or left in the middle.
const assert = require('node:assert/strict');
const { once } = require('node:events');
const http = require('node:http');
const { setTimeout: sleep } = require('node:timers/promises');
const { HANG_AFTER, PATTERN, readChecked } = require('./clients');

const KINDS = ['echo', 'region', 'stream'];
const MANNERS = ['', 'Slow', '', 'Left'];

function begin(options) {
  const request = http.request({ ...options, timeout: HANG_AFTER });
  return request.on('timeout', () => assert.fail('A request hangs')).on('error', () => {});
}

async function trickle(request, bytes) {
  for (let at = 0; at < bytes.length; at += 65_536) {
    request.write(bytes.subarray(at, at + 65_536));
    await sleep(5);
  }
  request.end();
}

/** Resolves to whether as much of `expected` came as was wanted, each byte of it checked. */
async function fetchBytes(options, expected, manner) {
  const request = begin(options);
  const isUpload = options.method === 'POST';
  if (isUpload && manner === 'Slow') void trickle(request, expected);
  else request.end(isUpload ? expected : undefined);
  const [response] = await once(request, 'response').catch((error) => {
    if (error.code !== 'ECONNRESET' && error.code !== 'EPIPE') throw error;
    return [];
  });
  if (response?.statusCode !== 200) return void response?.resume();
  if (manner === 'Slow') await sleep(50);
  const stopAt = manner === 'Left' ? 1 : undefined;
  const received = await readChecked(response, expected, { stopAt });
  if (manner === 'Left') request.destroy();
  return received >= (stopAt ?? expected.length);
}

/** Promises more than it sends, and vanishes while the server waits for the rest. */
async function leaveUpload(options, bytes, resets) {
  const request = begin({ ...options, headers: { 'Content-Length': bytes.length + 1 } });
  request.on('response', ({ statusCode }) => assert.equal(statusCode, 200));
  await new Promise((done) => request.once('close', done).write(bytes, done));
  if (resets) request.socket.resetAndDestroy();
  else request.destroy();
}

/** Takes each kind in each manner by turns, on kept connections. */
async function httpClient({ host, port }, random, signal) {
  const names = KINDS.flatMap((kind) => MANNERS.map((manner) => kind + manner));
  const tally = Object.fromEntries([...names, 'uploadLeft', 'cutShort'].map((name) => [name, 0]));
  const agent = new http.Agent({ keepAlive: true });
  for (let i = 0; !signal.aborted; i++) {
    const [kind, manner] = [KINDS[i % KINDS.length], MANNERS[i % MANNERS.length]];
    const [start, length] = [random(2 ** 19), manner ? 2 ** 19 : 1 + random(2 ** (8 + random(12)))];
    const expected = PATTERN.subarray(start, start + length);
    const path = `/${kind}?start=${start}&length=${length}`;
    const options = { host, port, agent, path, method: kind === 'echo' ? 'POST' : 'GET' };
    tally[(await fetchBytes(options, expected, manner)) ? kind + manner : 'cutShort']++;
    if (i % 12 === 0) {
      await leaveUpload({ ...options, path: '/sink' }, expected, random(2) === 0);
      tally.uploadLeft++;
    }
    await sleep(random(40));
  }
  agent.destroy();
  return tally;
}

module.exports = { httpClient };
