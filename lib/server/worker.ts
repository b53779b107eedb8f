// The entry point of a server's worker threads. It runs the calls that WorkerShard sends.
import { parentPort, workerData } from 'node:worker_threads';
// Gives channels their `chain()`, which a user's module may call without importing the package.
import '../service';
import { pack } from './errors';
import { LocalShard } from './local-shard';
import type { Service } from './options';
import type { StatsReader } from './stats';
import type { Reply, Request, StatsReply, StatsRequest } from './worker-shard';

const statsCalls = new Map<number, (stats: StatsReply['stats']) => void>();
let statsCallsMade = 0;

/** Asks the server's own thread, which alone can have every worker refresh its counters. */
const readStats: StatsReader = () =>
  new Promise((resolve) => {
    const statsId = ++statsCallsMade;
    statsCalls.set(statsId, resolve);
    parentPort!.postMessage({ millrace: { statsId } satisfies StatsRequest });
  });

const shard = new LocalShard(workerData as Service, readStats);

/**
 * Waits for stdout and stderr, which pass through the parent and lose queued output at the exit.
 */
async function flushOutput(): Promise<void> {
  for (const stream of [process.stdout, process.stderr]) {
    if (stream.writableLength > 0) await new Promise((resolve) => stream.write('', resolve));
  }
}

async function answer({ id, method, argument }: Request): Promise<void> {
  let reply: Reply;
  try {
    reply = { id, result: await shard[method](argument as never) };
  } catch (error) {
    reply = { id, error: pack(error) };
  }
  if (method === 'stop') await flushOutput();
  parentPort!.postMessage({ millrace: reply });
}

// The user's module shares this port, so the library's messages use the key `millrace`.
parentPort!.on('message', ({ millrace }: { millrace: Request | StatsReply }) => {
  if ('method' in millrace) return void answer(millrace);
  statsCalls.get(millrace.statsId)!(millrace.stats);
  statsCalls.delete(millrace.statsId);
});
