// usage: server.js relay|pipe UPSTREAM_PORT
import { type AddressInfo, connect, createServer } from 'node:net';
import { bindTcp, Bootstrap, relay } from 'millrace';
import { reportIn } from '../sockets/report-in';
import { useManyKinds } from '../sockets/variety';

const host = '127.0.0.1';
const upstream = { host, port: Number(process.argv[3]) };

async function serveRelay(): Promise<void> {
  useManyKinds();
  const bootstrap = new Bootstrap();
  const server = await bindTcp({
    host,
    port: 0,
    initializer: async (client) => relay(client, await bootstrap.connect(upstream)),
  });
  reportIn(server.address.port);
}

function servePipe(): void {
  const options = { noDelay: true, allowHalfOpen: true };
  const server = createServer(options, (client) => {
    const socket = connect({ ...upstream, ...options });
    client.on('error', () => socket.destroy()).pipe(socket);
    socket.on('error', () => client.destroy()).pipe(client);
  });
  server.listen({ host, port: 0, backlog: 4096 }, () => {
    reportIn((server.address() as AddressInfo).port);
  });
}

if (process.argv[2] === 'relay') void serveRelay();
else servePipe();
