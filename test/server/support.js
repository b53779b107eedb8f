const { once } = require('node:events');
const { existsSync, mkdtempSync, readFileSync, rmSync } = require('node:fs');
const net = require('node:net');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { bindTcp, bindUdp } = require('millrace');
const { closing } = require('../support/closing');
const { peer } = require('../support/datagrams');
const { isNative } = require('../support/transports');

const SERVICE = join(__dirname, 'fixtures/service.js');

/** By default, fixtures/service.js on loopback. */
const serving = (bind) => async (config) => {
  const server = await bind({ host: '127.0.0.1', initializer: SERVICE, data: {}, ...config });
  // A test that expects the close to fail has seen it do so.
  closing({ close: () => server.close({ timeout: 0 }).catch(() => {}) });
  return server;
};

async function connect({ host, port }) {
  const socket = net.connect(port, host);
  closing({ close: () => socket.destroy() });
  await once(socket, 'connect');
  return socket.on('error', () => {});
}

// `tell` sends a request from a new client, and resolves to a function that awaits the answer.
const UDP = {
  name: 'bindUdp',
  serve: serving(bindUdp),
  requests: 'received',
  async tell(address, request) {
    const client = await peer();
    const answer = once(client.socket, 'message');
    await client.send(address, request);
    return async () => JSON.parse((await answer)[0]);
  },
  occupy: async (port = 0) => (await peer({ port })).address,
};

const TCP = {
  name: 'bindTcp',
  serve: serving(bindTcp),
  requests: 'accepted',
  async tell(address, request) {
    const socket = await connect(address);
    await new Promise((resolve) => socket.write(request, resolve));
    return async () => {
      const [answer] = await once(socket, 'data');
      socket.end();
      return JSON.parse(answer);
    };
  },
  async occupy(port = 0) {
    const server = closing(net.createServer().listen(port, '127.0.0.1'));
    await once(server, 'listening');
    return { host: '127.0.0.1', port: server.address().port };
  },
};

for (const protocol of [UDP, TCP]) {
  protocol.ask = async (address, request = 'who') => (await protocol.tell(address, request))();
  /** Asks until `count` different sockets have answered. Resolves to their answers, by index. */
  protocol.survey = async (address, count) => {
    const answers = [];
    for (let tries = 0; Object.keys(answers).length < count; tries++) {
      if (tries === 200) throw new Error(`Only these answered: ${JSON.stringify(answers)}`);
      const answer = await protocol.ask(address);
      answers[answer.index] = answer;
    }
    return answers;
  };
}

/** A path in a folder that lasts for the test. */
function scratch(name) {
  const folder = mkdtempSync(join(tmpdir(), 'millrace-'));
  closing({ close: () => rmSync(folder, { recursive: true }) });
  return join(folder, name);
}

const linesOf = (file) => (existsSync(file) ? readFileSync(file, 'utf8').trim().split('\n') : []);
/** How many sockets a server has that asks for `count`. */
const served = (count) => (isNative ? count : 1);
const total = (stats, name) => stats.reduce((sum, each) => sum + each[name], 0);

module.exports = {
  connect,
  linesOf,
  PROTOCOLS: [UDP, TCP],
  scratch,
  served,
  SERVICE,
  TCP,
  total,
  UDP,
};
