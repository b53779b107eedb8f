// TLS echo servers for the names that the load generator asks for.
// usage: sni-server.js SNICallback|SniHandler|TlsHandler
import type { AddressInfo } from 'node:net';
import { createSecureContext, createServer } from 'node:tls';
import { bindTcp, type ChannelHandler, SniHandler, TlsContext, TlsHandler } from 'millrace';
import { reportIn } from '../sockets/report-in';
import { useManyKinds } from '../sockets/variety';
import { readIdentity } from '../support/identity';

const host = '127.0.0.1';
const identity = readIdentity();

/** The names share a certificate. A `sessionIdContext` of its own makes each context a separate one. */
function byName<Context>(make: (options: object) => Context): Record<string, Context> {
  const names = Array.from({ length: 1000 }, (_, i) => `host${i}.example`);
  return Object.fromEntries(
    names.map((name) => [name, make({ ...identity, sessionIdContext: name })]),
  );
}

const echo: ChannelHandler = {
  sharable: true,
  channelRead: (ctx, bytes) => void ctx.write(bytes),
  channelReadComplete: (ctx) => void ctx.flush(),
  // The load generator resets its connections when its time is up.
  exceptionCaught(ctx, error: NodeJS.ErrnoException) {
    if (error.code !== 'ECONNRESET' && error.code !== 'EPIPE') ctx.fireExceptionCaught(error);
  },
};

async function serve(makeHandler: () => ChannelHandler): Promise<void> {
  useManyKinds();
  const server = await bindTcp({
    host,
    port: 0,
    initializer: ({ pipeline }) => pipeline.addLast(makeHandler(), echo),
  });
  reportIn(server.address.port);
}

if (process.argv[2] === 'SniHandler') {
  const contexts = byName((options) => new TlsContext({ isServer: true, ...options }));
  void serve(() => SniHandler.from(contexts));
} else if (process.argv[2] === 'TlsHandler') {
  const context = new TlsContext({ isServer: true, ...identity });
  void serve(() => new TlsHandler(context));
} else {
  const contexts = byName(createSecureContext);
  const server = createServer(
    { noDelay: true, SNICallback: (name, done) => done(null, contexts[name]) },
    (socket) =>
      socket.on('data', (chunk: Buffer) => socket.write(chunk)).on('error', () => socket.destroy()),
  );
  server.listen({ host, port: 0, backlog: 4096 }, () => {
    reportIn((server.address() as AddressInfo).port);
  });
}
