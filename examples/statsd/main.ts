// A StatsD collector on two threads.
//   npm start                  sends it traffic, prints what it counted, and checks the totals
//   npm start -- --serve       keeps it listening, and prints the totals every ten seconds
//                              [--host 127.0.0.1] [--port 8125] [--threads 2]
import { once } from 'node:events';
import { join } from 'node:path';
import { isDeepStrictEqual, parseArgs } from 'node:util';
import { BroadcastChannel, receiveMessageOnPort } from 'node:worker_threads';
import { bindUdp } from 'millrace';
import { emptyTotals, format, merge, type Totals } from './metrics';
import { EXPECTED, sendTraffic } from './traffic';

const TOPIC = 'statsd totals';
const PRINT_INTERVAL = 10_000;

/** What is not a number is passed on as it is, for `bindUdp` to refuse by name. */
const numeric = (text: string): number =>
  (/^\s*\d+\s*$/.test(text) ? Number(text) : text) as number;

async function main(): Promise<void> {
  const { values: flags } = parseArgs({
    options: {
      serve: { type: 'boolean', default: false },
      host: { type: 'string', default: '127.0.0.1' },
      port: { type: 'string' },
      threads: { type: 'string', default: '2' },
    },
  });

  let totals = emptyTotals();
  const fromThreads = new BroadcastChannel(TOPIC).unref();
  fromThreads.onmessage = (event) => merge(totals, (event as { data: Totals }).data);

  const server = await bindUdp({
    host: flags.host,
    port: numeric(flags.port ?? (flags.serve ? '8125' : '0')),
    threads: numeric(flags.threads),
    initializer: join(__dirname, 'collector.js'),
    data: TOPIC,
    options: { recvBufferSize: 4 * 1024 * 1024 },
  });
  // Signals are listened for before anyone is told that the server is up.
  const stopped = flags.serve && Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
  console.log(`StatsD collector on udp ${server.address.host} port ${server.address.port}`);

  if (stopped) {
    setInterval(() => {
      if (totals.lines + totals.rejected > 0) console.log(`\n${format(totals)}`);
      totals = emptyTotals();
    }, PRINT_INTERVAL).unref();
    await stopped;
  } else {
    // A thread answers a request for its counts between two batches of reads.
    await sendTraffic(server.address, () => server.stats());
  }

  await server.close();
  for (let last; (last = receiveMessageOnPort(fromThreads as never));) {
    merge(totals, last.message as Totals);
  }
  console.log(`\n${format(totals)}\n`);
  console.table(await server.stats(), ['received', 'receivedBytes', 'kernelDrops', 'truncated']);
  if (flags.serve) return;
  if (!isDeepStrictEqual(totals, EXPECTED)) {
    throw new Error(`The totals are wrong. They should be:\n${format(EXPECTED)}`);
  }
  console.log('The totals match what was sent.');
}

main().catch((error: Error) => {
  console.error(error.message);
  process.exit(1);
});
