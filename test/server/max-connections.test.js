const { once } = require('node:events');
const { deferred, until } = require('../support/helpers');
const { nativeOnly } = require('../support/transports');
const { connect, TCP, total } = require('./support');

const counted = (server, name, count) =>
  until(async () => total(await server.stats(), name) === count);

test.each([{ sockets: 3 }, { threads: 2 }])('the limit covers all of %p', async (config) => {
  const server = await TCP.serve({ ...config, options: { maxConnections: 3 } });
  const clients = await Promise.all(Array.from({ length: 12 }, () => connect(server.address)));
  await counted(server, 'refused', 9);
  await counted(server, 'accepted', 3);
  for (const client of clients) client.destroy();
  await counted(server, 'connections', 0);
  expect(await TCP.ask(server.address)).toHaveProperty('index');
  await server.close();
});

nativeOnly('A port is lost with its worker');
test('the connections of a worker that dies no longer count', async () => {
  const died = deferred();
  const options = { maxConnections: 1 };
  const server = await TCP.serve({ threads: 1, options, onWorkerError: died.resolve });
  const client = await connect(server.address);
  await once(client.end('exit').resume(), 'close');
  await died;
  await counted(server, 'restarts', 1);
  expect(await TCP.ask(server.address)).toHaveProperty('index');
  await server.close();
});
