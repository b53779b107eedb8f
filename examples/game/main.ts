// A game server over UDP, in which players walk about one field. See protocol.ts.
//   node out/examples/game/main.js [--host 127.0.0.1] [--port 7777] [--threads 2] [--idle 10000]
//   nc -u 127.0.0.1 7777
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { bindUdpSessions } from 'millrace';
import type { Settings } from './service';

async function main(): Promise<void> {
  const { values: flags } = parseArgs({
    options: {
      host: { type: 'string', default: '127.0.0.1' },
      port: { type: 'string', default: '7777' },
      threads: { type: 'string', default: '2' },
      idle: { type: 'string', default: '10000' },
    },
  });
  const server = await bindUdpSessions<Settings>({
    host: flags.host,
    port: Number(flags.port),
    threads: Number(flags.threads),
    idleTimeout: Number(flags.idle),
    maxSessions: 100,
    options: { maxDatagramSize: 128 },
    initializer: join(__dirname, 'service.js'),
    data: { secret: randomBytes(32) },
  });
  const stopped = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
  console.log(`Game server on ${server.address.host} port ${server.address.port}`);
  await stopped;
  await server.close();
}

main().catch((error: Error) => {
  console.error(error.message);
  process.exit(1);
});
