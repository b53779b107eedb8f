const { createServer } = require('node:http');
const { Duplex } = require('node:stream');
const { nextTurn } = require('../support/helpers');
const { firstSeed, Random, seconds } = require('../support/mutation');
const { decode, sample } = require('./samples');

/** As `fuzz` of the support, for an async round that resolves to how many requests it has seen. */
function fuzzAsync(name, rounds, round) {
  const run = async () => {
    let accepted = 0;
    const deadline = Date.now() + seconds * 500;
    for (let count = 0; count < rounds || Date.now() < deadline; count++) {
      const random = new Random(firstSeed + count);
      const bytes = sample(random);
      accepted += await round(bytes, random).catch((error) => {
        const input = JSON.stringify(bytes.toString('latin1'));
        error.message = `With MILLRACE_FUZZ_SEED=${firstSeed + count}, ${input}: ${error.message}`;
        throw error;
      });
    }
    expect(accepted).toBeGreaterThan(rounds / 2);
  };
  test(name, run, (seconds + 60) * 1000);
}

const pairs = (raw) => raw.flatMap((name, i) => (i % 2 ? [] : [[name.toLowerCase(), raw[i + 1]]]));

/** The complete requests that node:http finds in `bytes` before it refuses anything. */
async function decodeWithNode(bytes) {
  const seen = [];
  const server = createServer((incoming) => {
    const entry = { incoming, body: '' };
    seen.push(entry);
    incoming.setEncoding('latin1').on('data', (text) => (entry.body += text));
    incoming.on('error', () => {});
  });
  server.on('clientError', () => {});
  const socket = new Duplex({ read() {}, write: (_bytes, _encoding, done) => done() });
  server.emit('connection', socket);
  socket.push(bytes);
  await nextTurn();
  const requests = seen
    .filter(({ incoming }) => incoming.complete)
    .map(({ incoming, body }) => ({
      method: incoming.method,
      url: incoming.url,
      version: incoming.httpVersion,
      headers: pairs(incoming.rawHeaders),
      body,
      trailers: pairs(incoming.rawTrailers),
    }));
  socket.destroy();
  return requests;
}

fuzzAsync(
  'accepts nothing that node:http refuses, and frames the rest alike',
  700,
  async (bytes) => {
    const [{ requests }, nodes] = await Promise.all([decode([bytes]), decodeWithNode(bytes)]);
    expect(requests).toEqual(nodes.slice(0, requests.length));
    return requests.length;
  },
);

fuzzAsync(
  'gives damaged input the same outcome however it is split',
  300,
  async (bytes, random) => {
    const options = { maxHeadSize: random.pick([64, 100, 16_384]) };
    const whole = await decode([bytes], options);
    expect([undefined, 400, 414, 417, 431, 501, 505]).toContain(whole.refusal);
    expect(await decode(random.split(bytes), options)).toEqual(whole);
    return whole.requests.length;
  },
);
