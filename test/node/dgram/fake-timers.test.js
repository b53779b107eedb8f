// Sockets go on in a test that has replaced the timers, before or after it loaded the module.
const { once } = require('node:events');
const { inChild } = require('../../support/helpers');
const { nativeOnlyFile } = require('../../support/transports');

nativeOnlyFile("On the portable transport millrace/dgram is Node's own");

/** Has a server echo two datagrams, and closes both sockets. Returns the answers. */
async function exchange({ createSocket }, once) {
  const server = createSocket('udp4', (message, { port }) => server.send(message, port));
  await once(server.bind(0, '127.0.0.1'), 'listening');
  const answers = [];
  const client = createSocket('udp4', (message) => answers.push(String(message)));
  client.connect(server.address().port);
  await once(client, 'connect');
  client.send('a');
  await new Promise((resolve) => client.send('b', resolve));
  while (answers.length < 2) await once(client, 'message');
  await Promise.all([server, client].map((socket) => once(socket.close(), 'close')));
  return answers;
}

describe.each(['node:dgram', 'millrace/dgram'])('%s', (name) => {
  afterEach(() => jest.useRealTimers());

  // This is the order of `fakeTimers: { enableGlobally: true }`.
  test("works when it is loaded under jest's fake timers", async () => {
    jest.useFakeTimers();
    let dgram;
    jest.isolateModules(() => (dgram = require(name)));
    expect(await exchange(dgram, once)).toEqual(['a', 'b']);
  });

  test.each(['before', 'after'])('works when loaded %s mock.timers.enable()', async (when) => {
    const main = (_, { name, when, exchange }) => {
      if (when === 'before') require(name);
      else for (const file of Object.keys(require.cache)) delete require.cache[file];
      require('node:test').mock.timers.enable();
      return eval(`(${exchange})`)(require(name), require('node:events').once);
    };
    const argument = { name, when, exchange: String(exchange) };
    expect(await inChild(main, { argument })).toEqual(['a', 'b']);
  });
});
