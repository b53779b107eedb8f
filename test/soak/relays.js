// The soak's TCP relays. The driver holds both ends of each, as Node's own sockets.
const assert = require('node:assert/strict');
const { once } = require('node:events');
const net = require('node:net');
const { setTimeout: sleep } = require('node:timers/promises');
const { Bootstrap, relay } = require('millrace');
const { track } = require('./census');
const { inTime, PATTERN, readChecked, stretch } = require('./clients');

const relayed = { unfinished: 0, refused: 0, withoutDescriptor: 0 };
const upstreams = new Bootstrap({ options: { autoRead: false, sendBufferSize: 32_768 } });

/** Relays `client` to a new channel of `bootstrap`, or closes it if that cannot connect. */
async function relayTo(client, address, bootstrap = upstreams) {
  let upstream;
  try {
    upstream = await bootstrap.connect(address);
  } catch (error) {
    if (error.code === 'ECONNREFUSED') relayed.refused++;
    else if (error.code !== 'EMFILE') throw error;
    else if (client.capabilities.stream) relayed.withoutDescriptor++;
    return void client.close();
  }
  track('upstreams', upstream);
  relayed.unfinished++;
  await relay(client, upstream);
  relayed.unfinished--;
}

const relayServices = (origin) => ({
  relay: (client) => relayTo(client, origin),
  // The client's own port is one that nothing can listen on.
  refusedRelay: (client) => relayTo(client, client.remoteAddress),
});

const ignore = () => {};
const closed = (socket) => socket.closed || new Promise((done) => socket.once('close', done));

async function expectAll(socket, bytes) {
  assert.equal(await readChecked(socket, bytes), bytes.length, 'A relay has cut a stream short');
}

/** Each is played with `a` as the client and `b` as the upstream, and the other way round. */
const SCENES = {
  async duplex(a, b, random) {
    const [there, back] = [stretch(random), stretch(random)];
    await Promise.all([expectAll(a.end(there), back), expectAll(b.end(back), there)]);
  },
  async halfClose(a, b, random) {
    const [request, reply] = [stretch(random), stretch(random)];
    a.end(request);
    await expectAll(b, request);
    b.end(reply);
    await expectAll(a, reply);
  },
  async stall(a, b) {
    a.end(PATTERN);
    await sleep(100);
    await Promise.all([expectAll(b.end(), PATTERN), expectAll(a, Buffer.of())]);
  },
  async reset(a, b, random) {
    // Node can take a reset that arrives with data for a clean end, so the data is read first.
    const bytes = stretch(random);
    a.write(bytes);
    assert.equal(await readChecked(b, bytes, { stopAt: bytes.length }), bytes.length);
    a.resetAndDestroy();
    await assert.rejects(once(b.resume(), 'end'), { code: 'ECONNRESET' }, 'A reset was lost');
  },
  async resetInStall(a, b) {
    a.write(PATTERN);
    await sleep(100);
    b.resetAndDestroy();
    assert.equal(await readChecked(a, Buffer.of()), 0);
    a.end();
  },
};

/** The upstream of the relays. Its `connect` resolves to both ends of one, or to the client's alone. */
async function startOrigin() {
  const waiting = new Map();
  let lastId = 0;
  const server = net.createServer({ allowHalfOpen: true }, async (socket) => {
    socket.on('error', ignore);
    let id;
    while ((id = socket.read(8)) === null) await once(socket, 'readable');
    waiting.get(id.toString())(socket);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');

  async function connect({ host, port }) {
    const id = String(++lastId).padStart(8);
    // A port that was bound by name is never picked for the relay, which would connect to itself.
    const client = net.connect({ host, port, localAddress: host, allowHalfOpen: true });
    const upstream = await new Promise((resolve) => {
      waiting.set(id, resolve);
      // This notices an end without consuming any data.
      client.on('error', ignore).once('end', resolve).once('close', resolve).read(0);
      client.write(id);
    });
    waiting.delete(id);
    return upstream instanceof net.Socket ? [client, upstream] : [client];
  }
  const address = { host: '127.0.0.1', port: server.address().port };
  return { address, connect, close: () => once(server.close(), 'close') };
}

function relayClient(origin, refusing) {
  const kinds = Object.keys(SCENES);
  return async (address, random, signal) => {
    const tally = { ...Object.fromEntries(kinds.map((kind) => [kind, 0])), cutShort: 0 };
    async function play(kind, isReversed) {
      const ends = await origin.connect(address);
      if (ends.length === 2) await SCENES[kind](...(isReversed ? ends.reverse() : ends), random);
      else ends[0].destroy();
      await Promise.all(ends.map(closed));
      tally[ends.length === 2 ? kind : 'cutShort']++;
    }
    async function beRefused() {
      const [client, upstream] = await origin.connect(refusing);
      assert.deepEqual([client.bytesRead, upstream], [0, undefined]);
      await closed(client.destroy());
    }
    for (let i = 0; !signal.aborted; i++) {
      const kind = kinds[i % kinds.length];
      await inTime(`A relay's ${kind}`, play(kind, random(2) === 1));
      if (i % 4 === 0) await inTime('A refused relay', beRefused());
      await sleep(random(40));
    }
    return tally;
  };
}

module.exports = { relayClient, relayed, relayServices, relayTo, startOrigin };
