// Two workers share a port, and each closes after its tenth message. Prints the messages that they
// had. usage: node cluster-close.js MODULE
const cluster = require('node:cluster');
const { once } = require('node:events');
const { createSocket } = require(process.argv[2]);

function serve() {
  const messages = [];
  const socket = createSocket('udp4', (message) => {
    if (messages.push(Number(message)) === 10) socket.close(() => process.send(messages));
  });
  socket.bind(0, '127.0.0.1', () => {
    process.send(socket.address().port);
    // Standard input ends once every datagram is waiting.
    require('node:fs').readSync(0, Buffer.alloc(1));
  });
}

async function lead() {
  cluster.setupPrimary({ stdio: ['pipe', 'inherit', 'inherit', 'ipc'] });
  const workers = [cluster.fork(), cluster.fork()];
  const hear = () => Promise.all(workers.map(async (each) => (await once(each, 'message'))[0]));
  const [port] = await hear();
  const client = createSocket('udp4');
  for (let i = 0; i < 20; i++) await new Promise((sent) => client.send(`${i}`, port, sent));
  client.close();
  for (const worker of workers) worker.process.stdin.end();
  console.log(JSON.stringify((await hear()).flat().sort((a, b) => a - b)));
  cluster.disconnect();
}

if (cluster.isPrimary) lead();
else serve();
