// An echo server. usage: server.js node:tls|native|node IDENTITY      IDENTITY is JSON: key and cert.
import type { AddressInfo } from 'node:net';
import { createServer } from 'node:tls';
import type { TlsEngineName } from 'millrace';
import { reportIn } from '../sockets/report-in';

const [kind, json] = process.argv.slice(2);
const identity = JSON.parse(json) as { key: string; cert: string };

function serveWithNode(): void {
  const server = createServer({ ...identity, noDelay: true }, (socket) => {
    socket.on('error', () => socket.destroy()).on('data', (chunk: Buffer) => socket.write(chunk));
  });
  server.listen({ host: '127.0.0.1', port: 0, backlog: 4096 }, () => {
    reportIn((server.address() as AddressInfo).port);
  });
}

async function serve(engine: TlsEngineName): Promise<void> {
  // Node's server is not to have these in its heap.
  const { bindTcp, TlsContext, TlsHandler } = await import('millrace');
  const { PIPELINES } = await import('../sockets/services.js');
  (await import('../sockets/variety.js')).useManyKinds();
  const context = new TlsContext({ isServer: true, engine, ...identity });
  const server = await bindTcp({
    host: '127.0.0.1',
    initializer: ({ pipeline }) =>
      pipeline.addLast(new TlsHandler(context), ...PIPELINES['tcp-echo']()),
  });
  reportIn(server.address.port);
}

if (kind === 'node:tls') serveWithNode();
else void serve(kind as TlsEngineName);
