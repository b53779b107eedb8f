// An authoritative DNS server for example.test, on UDP and TCP.
//   node out/examples/dns/main.js [--host 127.0.0.1] [--port 5300] [--threads 2]
//   dig @127.0.0.1 -p 5300 www.example.test
import { once } from 'node:events';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { bindTcp, bindUdp } from 'millrace';

async function main(): Promise<void> {
  const { values: flags } = parseArgs({
    options: {
      host: { type: 'string', default: '127.0.0.1' },
      port: { type: 'string', default: '5300' },
      threads: { type: 'string', default: '2' },
    },
  });
  const common = {
    host: flags.host,
    threads: Number(flags.threads),
    initializer: join(__dirname, 'service.js'),
  };
  const tcp = await bindTcp({ ...common, port: Number(flags.port) });
  const { host, port } = tcp.address;
  const udp = await bindUdp({ ...common, port, options: { recvBufferSize: 1024 * 1024 } });
  const stopped = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
  console.log(`DNS server on ${host} port ${port}`);
  await stopped;
  await Promise.all([udp.close(), tcp.close()]);
}

main().catch((error: Error) => {
  console.error(error.message);
  process.exit(1);
});
