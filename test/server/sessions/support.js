const { bindUdpSessions } = require('millrace');
const { closing } = require('../../support/closing');
const { peer } = require('../../support/datagrams');
const { until } = require('../../support/helpers');

/** A server on loopback. `sessions` has every channel that the initializer was given. */
async function serve(initializer, config) {
  const sessions = [];
  const server = await bindUdpSessions({
    host: '127.0.0.1',
    initializer(channel, context) {
      sessions.push(channel);
      return initializer(channel, context);
    },
    ...config,
  });
  closing({ close: () => server.close({ timeout: 0 }) });
  const stats = async () => (await server.stats())[0];
  const counted = (name, count) => until(async () => (await stats())[name] === count);
  return { server, address: server.address, sessions, stats, counted };
}

/** A socket of `node:dgram` that talks to `address`. */
async function clientOf(address, options) {
  const client = await peer(options);
  const tell = (...messages) => client.send(address, ...messages);
  const hear = async (count) => (await client.take(count)).map(String);
  const ask = async (message) => {
    const before = client.received.length;
    await tell(message);
    return (await hear(before + 1))[before];
  };
  return Object.assign(client, { tell, hear, ask });
}

/** Answers with the number of the datagram in its session, and its text. */
function numbering(channel) {
  let count = 0;
  channel.chain().respond((bytes) => `${++count} ${bytes}`);
}

/** Records the warnings of each test, in place of printing them. */
function watchWarnings() {
  const warnings = [];
  let spy;
  beforeEach(() => {
    warnings.length = 0;
    spy = jest.spyOn(process, 'emitWarning').mockImplementation((each) => warnings.push(each));
  });
  afterEach(() => spy.mockRestore());
  return warnings;
}

module.exports = { clientOf, numbering, serve, watchWarnings };
