// Two workers answer on one port with their ids. usage: node cluster.js MODULE
const cluster = require('node:cluster');
const { once } = require('node:events');
const { createSocket } = require(process.argv[2]);

const address = '127.0.0.1';

async function serve() {
  const shared = createSocket('udp4', (_, { port }) => shared.send(`${cluster.worker.id}`, port));
  await once(shared.bind(0, address), 'listening');
  const own = createSocket('udp4').unref();
  await once(own.bind({ address, exclusive: true }), 'listening');
  process.send({ shared: shared.address().port, own: own.address().port });
}

async function lead() {
  const workers = [cluster.fork(), cluster.fork()];
  const ports = await Promise.all(workers.map(async (each) => (await once(each, 'message'))[0]));
  const leave = async (worker) => (await once(worker.disconnect(), 'exit'))[0];

  const exits = [await leave(workers[0])];
  const client = createSocket('udp4');
  client.send('who', ports[0].shared);
  const [answer] = await once(client, 'message');
  client.close();
  exits.push(await leave(workers[1]));

  const count = (key) => new Set(ports.map((each) => each[key])).size;
  const result = { sharedPorts: count('shared'), exclusivePorts: count('own'), exits };
  console.log(JSON.stringify({ ...result, answeredAfterFirstLeft: Number(answer) }));
}

if (cluster.isPrimary) lead();
else serve();
