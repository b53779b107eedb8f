// A small Redis server on two threads: GET, SET, SUBSCRIBE, UNSUBSCRIBE and PUBLISH.
//   node out/examples/redis/main.js [--host 127.0.0.1] [--port 6380]
//   redis-cli -p 6380 subscribe news
//   redis-cli -p 6380 publish news hello
import { once } from 'node:events';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { bindTcp } from 'millrace';
import { serveStore } from './store';

async function main(): Promise<void> {
  const { values: flags } = parseArgs({
    options: {
      host: { type: 'string', default: '127.0.0.1' },
      port: { type: 'string', default: '6380' },
    },
  });
  const stopStore = serveStore();
  const server = await bindTcp({
    host: flags.host,
    port: Number(flags.port),
    threads: 2,
    initializer: join(__dirname, 'service.js'),
  });
  const stopped = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
  console.log(`Redis example on ${server.address.host} port ${server.address.port}`);
  await stopped;
  await server.close();
  stopStore();
}

main().catch((error: Error) => {
  console.error(error.message);
  process.exit(1);
});
