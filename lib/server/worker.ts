// The entry point of a server's worker threads. It runs the calls that WorkerShard sends.
import { parentPort, workerData } from 'node:worker_threads';
// It gives channels their `chain`, which a user's module may call without loading the package.
import '../service';
import { pack } from './errors';
import { LocalShard } from './local-shard';
import type { Service } from './options';
import type { Reply, Request } from './worker-shard';

const shard = new LocalShard(workerData as Service);

/** A worker's output goes by way of its parent, and what is still queued at its end is lost. */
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

// The user's module shares the port, so ours are the messages under one key.
parentPort!.on('message', ({ millrace }: { millrace: Request }) => void answer(millrace));
