// The soak's host names: a server with an SniHandler, and a router that peeks at the ClientHello.
const assert = require('node:assert/strict');
const { once } = require('node:events');
const net = require('node:net');
const { Duplex } = require('node:stream');
const { setTimeout: sleep } = require('node:timers/promises');
const tls = require('node:tls');
const { peekClientHello, SniHandler, TlsContext } = require('millrace');
const { inTime, readChecked, stretch } = require('./clients');
const { relayTo } = require('./relays');

const LEFT = ['ECONNRESET', 'EPIPE', 'ERR_MILLRACE_CLOSED_CHANNEL'];

/** Both services echo. The router relays localhost to `servers.sni`, and serves the rest itself. */
function sniServices({ credentials, otherCredentials }, servers) {
  const usual = new TlsContext({ isServer: true, ...credentials });
  const other = new TlsContext({ isServer: true, engine: 'node', ...otherCredentials });
  const lookUp = (name) => (name === 'localhost' ? usual : sleep(1, { 'other.test': other }[name]));
  const handler = new SniHandler(lookUp);
  const onError = (error) => {
    if (!LEFT.includes(error.code) && !error.message.includes('unknown.test')) throw error;
  };
  function sni(channel) {
    const chain = channel.chain().add(handler);
    chain.respond((bytes) => bytes, { onError });
  }
  async function sniRouter(channel) {
    const hello = await peekClientHello(channel, { timeout: 0 });
    if (hello === undefined) channel.close();
    else if (hello.servername === 'localhost') await relayTo(channel, servers.sni.address);
    else sni(channel);
  }
  return { sni, sniRouter };
}

function captureHello() {
  return new Promise((resolve) => {
    const socket = new Duplex({ read() {}, write: resolve });
    tls.connect({ socket, servername: 'localhost' });
  });
}

/** Each resolves to whether it got all that it should. Node checks the certificate's name. */
function visits(ca, hello) {
  const secureContext = tls.createSecureContext({ ca });
  const dial = ({ host, port }, servername) =>
    tls.connect({ host, port, servername, secureContext });
  const echo = (servername) => async (address, random) => {
    const bytes = stretch(random, 17);
    const socket = dial(address, servername).end(bytes);
    return (await readChecked(socket, bytes)) === bytes.length;
  };
  return {
    knownName: echo('localhost'),
    slowLookup: echo('other.test'),
    async unknownName(address) {
      const [error] = await once(dial(address, 'unknown.test'), 'error');
      if (error.code === 'ECONNRESET') return false;
      assert.match(error.code, /UNRECOGNIZED_NAME/);
      return true;
    },
    async halfHello({ host, port }, random) {
      const socket = net.connect({ host, port }).on('error', () => {});
      await new Promise((done) => socket.write(hello.subarray(0, random(hello.length)), done));
      await sleep(random(10));
      assert.equal(socket.bytesRead, 0, 'Half a hello has got an answer');
      if (random(2) === 0) socket.destroy();
      else socket.resetAndDestroy();
      return true;
    },
  };
}

function sniClient(ca) {
  return async (address, random, signal) => {
    const kinds = Object.entries(visits(ca, await captureHello()));
    const tally = { ...Object.fromEntries(kinds.map(([kind]) => [kind, 0])), cutShort: 0 };
    for (let i = 0; !signal.aborted; i++) {
      const [kind, visit] = kinds[i % kinds.length];
      tally[(await inTime(`A ${kind}`, visit(address, random))) ? kind : 'cutShort']++;
      await sleep(random(80));
    }
    return tally;
  };
}

module.exports = { sniClient, sniServices };
