// A proxy that routes TLS connections by name. It passes some through, and terminates the others.
//   node out/examples/proxy/main.js [--host 127.0.0.1] [--port 8443] [--threads N] ROUTES.json
// routes.json beside this file shows the format.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { bindTcp } from 'millrace';
import type { Routes } from './service';

async function main(): Promise<void> {
  const { values: flags, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      host: { type: 'string', default: '127.0.0.1' },
      port: { type: 'string', default: '8443' },
      threads: { type: 'string' },
    },
  });
  if (positionals.length !== 1) throw new Error('Name one JSON file of routes');
  const server = await bindTcp<Routes>({
    host: flags.host,
    port: Number(flags.port),
    threads: flags.threads === undefined ? undefined : Number(flags.threads),
    initializer: join(__dirname, 'service.js'),
    data: JSON.parse(readFileSync(positionals[0], 'utf8')) as Routes,
  });
  const stopped = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
  console.log(`Proxy on ${server.address.host} port ${server.address.port}`);
  await stopped;
  await server.close();
}

main().catch((error: Error) => {
  console.error(error.message);
  process.exitCode = 1;
});
