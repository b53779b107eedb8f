// A chat in the browser, with rooms, on two threads.
//   node out/examples/chat/main.js [--host 127.0.0.1] [--port 8080]
// Then open http://127.0.0.1:8080/?room=lobby&name=Ada in two tabs. Ctrl-C stops it gracefully.
import { once } from 'node:events';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { bindTcp } from 'millrace';

async function main(): Promise<void> {
  const { values: flags } = parseArgs({
    options: {
      host: { type: 'string', default: '127.0.0.1' },
      port: { type: 'string', default: '8080' },
    },
  });
  const server = await bindTcp({
    host: flags.host,
    port: Number(flags.port),
    threads: 2,
    initializer: join(__dirname, 'service.js'),
  });
  const stopped = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
  console.log(`Chat on ${server.address.host} port ${server.address.port}`);
  await stopped;
  // Each browser gets what has been said so far, and then a close with the code 1001.
  await server.close();
}

main().catch((error: Error) => {
  console.error(error.message);
  process.exit(1);
});
