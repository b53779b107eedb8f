// A binary RPC server.
//   node out/examples/rpc/server.js [--host 127.0.0.1] [--port 7000] [--name rpc] [--threads N]
//                                   [--proxy]   expect a PROXY header on every connection
import { once } from 'node:events';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { bindTcp } from 'millrace';
import type { Settings } from './service';

async function main(): Promise<void> {
  const { values: flags } = parseArgs({
    options: {
      host: { type: 'string', default: '127.0.0.1' },
      port: { type: 'string', default: '7000' },
      name: { type: 'string', default: 'rpc' },
      threads: { type: 'string' },
      proxy: { type: 'boolean', default: false },
    },
  });
  const server = await bindTcp<Settings>({
    host: flags.host,
    port: Number(flags.port),
    threads: flags.threads === undefined ? undefined : Number(flags.threads),
    initializer: join(__dirname, 'service.js'),
    data: { name: flags.name, isBehindProxy: flags.proxy },
  });
  const stopped = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
  console.log(`${flags.name} listens on ${server.address.host} port ${server.address.port}`);
  await stopped;
  await server.close();
}

main().catch((error: Error) => {
  console.error(error.message);
  process.exitCode = 1;
});
