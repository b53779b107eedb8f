// Exports socket, allocator and pool figures for Prometheus. The service that they describe takes
// datagrams, and relays each over a pool of connections to a TCP server in the same process.
// usage: node out/examples/prometheus/main.js [--host 127.0.0.1] [--port 9464]
import { createServer } from 'node:http';
import { parseArgs } from 'node:util';
import {
  bindTcp,
  bindUdp,
  Bootstrap,
  FixedChannelPool,
  PooledByteBufAllocator,
  serveHttp,
} from 'millrace';
import { Registry } from 'prom-client';
import { watchAllocators, watchEvents, watchPools, watchTcp, watchUdp } from './metrics';

const LOOPBACK = '127.0.0.1';

async function main(): Promise<void> {
  const { values } = parseArgs({
    options: {
      host: { type: 'string', default: LOOPBACK },
      port: { type: 'string', default: '9464' },
    },
  });
  const registry = new Registry();
  watchEvents(registry);

  // With no handlers, a connection releases all that it reads.
  const sink = await bindTcp({ host: LOOPBACK, port: 0, initializer() {} });
  const pool = new FixedChannelPool({
    bootstrap: new Bootstrap(),
    address: sink.address,
    maxConnections: 4,
  });
  const relay = await bindUdp({
    host: LOOPBACK,
    port: 0,
    initializer: (channel) =>
      channel
        .chain()
        .receive(({ content }) => pool.use((out) => out.writeAndFlush(content.retain()))),
  });

  watchUdp(registry, relay);
  watchTcp(registry, sink);
  watchPools(registry, { sink: pool });
  watchAllocators(registry, { default: PooledByteBufAllocator.DEFAULT });

  const http = createServer((request, response) => {
    if (request.url !== '/metrics') return void response.writeHead(404).end();
    registry.metrics().then(
      (text) => response.setHeader('Content-Type', registry.contentType).end(text),
      () => response.writeHead(500).end(),
    );
  });
  const { address } = await bindTcp({
    host: values.host,
    port: Number(values.port),
    initializer: (channel) => void serveHttp(channel, http),
  });

  const host = address.family === 'IPv6' ? `[${address.host}]` : address.host;
  console.log(
    `Datagrams to ${LOOPBACK}:${relay.address.port}, metrics at http://${host}:${address.port}/metrics`,
  );
}

main().catch((error: Error) => {
  console.error(error.message);
  process.exit(1);
});
