import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { Worker } from 'node:worker_threads';
import { realClock, type Timer, toError } from '../common';
import { compilerInUse } from './compilers';
import { type PackedError, unpack, WorkerExitError } from './errors';
import type { Service } from './options';
import type { BindPlan, Bound, Offer, Place, Shard } from './shard';
import type { SocketStats, StatsReader } from './stats';

export interface Request {
  readonly id: number;
  readonly method: Exclude<keyof Shard, 'reference'>;
  readonly argument: unknown;
}

export interface Reply {
  readonly id: number;
  readonly result?: unknown;
  readonly error?: PackedError;
}

/** A worker asks for the whole server's stats. */
export interface StatsRequest {
  readonly statsId: number;
}

export interface StatsReply extends StatsRequest {
  readonly stats: SocketStats<unknown>[];
}

/** If a worker does not answer within this many ms, its counters are read without a refresh. */
const REFRESH_TIMEOUT = 1000;
/** How many milliseconds past the deadline of a close a worker has for its teardown. */
const TEARDOWN_TIME = 5000;

/** Resolves to whether `work` ended within `timeout`. */
async function within(timeout: number, work: Promise<unknown>): Promise<boolean> {
  let timer: Timer | undefined;
  const expiry = new Promise<boolean>((resolve) => {
    timer = realClock.after(timeout, () => resolve(false), { keepsAlive: true });
  });
  try {
    return await Promise.race([work.then(() => true), expiry]);
  } finally {
    timer?.cancel();
  }
}

function startWorker(service: Service): Worker {
  const workerData = { ...service, compiler: compilerInUse(service.initializer as string) };
  const file = join(__dirname, 'worker.js');
  // A worker inherits this flag, with which Node refuses to start from a file.
  const flags = [...process.execArgv, process.env.NODE_OPTIONS].join(' ');
  if (!flags.includes('--input-type')) return new Worker(file, { workerData });
  const source = `import(${JSON.stringify(pathToFileURL(file).href)})`;
  return new Worker(source, { workerData, eval: true });
}

/** Runs a shard in a worker thread, and forwards calls to it. */
export class WorkerShard implements Shard {
  /** Resolves, to the reason, when the thread has ended. */
  readonly ended: Promise<WorkerExitError>;
  /** Whether the thread ended by itself, and not because `stop` terminated it. */
  hasDied = false;
  private readonly worker: Worker;
  private readonly calls = new Map<number, (reply: Reply | Error) => void>();
  private callsMade = 0;
  private unansweredRefresh: Promise<unknown> | undefined;
  private end: WorkerExitError | undefined;
  private stopped: Promise<void> | undefined;
  private isTerminating = false;

  constructor(service: Service, readStats: StatsReader) {
    const worker = (this.worker = startWorker(service));
    let cause: Error | undefined;
    worker.on('error', (error) => (cause ??= toError(error)));
    worker.on('message', (message: { millrace?: Reply | StatsRequest } | null | undefined) => {
      const body = message?.millrace;
      if (!body) return;
      const { statsId } = body as Partial<StatsRequest>;
      if (statsId === undefined) return this.calls.get((body as Reply).id)?.(body as Reply);
      void readStats().then((stats) => {
        worker.postMessage({ millrace: { statsId, stats } satisfies StatsReply });
      });
    });
    this.ended = new Promise((resolve) => {
      worker.once('exit', (status) => {
        const how = cause ? `of an uncaught error: ${cause.message}` : `with status ${status}`;
        this.end = new WorkerExitError(`The worker thread ended ${how}`, cause && { cause });
        this.hasDied = !this.isTerminating;
        for (const settle of this.calls.values()) settle(this.end);
        resolve(this.end);
      });
    });
  }

  async prepare(): Promise<void> {
    await this.call('prepare');
  }

  async open(place: Place): Promise<void> {
    await this.call('open', place);
  }

  async bind(plan: BindPlan): Promise<Bound> {
    return (await this.call('bind', plan)) as Bound;
  }

  async untilClosed(): Promise<void> {
    await this.call('untilClosed');
  }

  async offer(offer: Offer): Promise<boolean> {
    return (await this.call('offer', offer)) as boolean;
  }

  async retire(): Promise<void> {
    await this.call('retire');
  }

  async refresh(): Promise<void> {
    // Wait for an earlier call first, so that calls do not pile up behind a stuck worker.
    const earlier = this.unansweredRefresh;
    if (earlier !== undefined && !(await within(REFRESH_TIMEOUT, earlier))) return;
    this.unansweredRefresh ??= this.call('refresh')
      .catch(() => {})
      .finally(() => (this.unansweredRefresh = undefined));
    await within(REFRESH_TIMEOUT, this.unansweredRefresh);
  }

  reference(isReferenced: boolean): void {
    if (isReferenced) this.worker.ref();
    else this.worker.unref();
  }

  /** A second call waits for the first, so that the module is torn down once. */
  stop(timeout: number): Promise<void> {
    return (this.stopped ??= this.shutDown(timeout));
  }

  private async shutDown(timeout: number): Promise<void> {
    if (this.end !== undefined) return;
    const limit = timeout + TEARDOWN_TIME;
    try {
      if (await within(limit, this.call('stop', timeout))) return;
      throw new WorkerExitError(
        `The worker thread had not stopped after ${limit} ms, and was ended`,
      );
    } catch (error) {
      // A death is reported through `ended`, as at any other time.
      if (error !== this.end) throw error;
    } finally {
      this.isTerminating = true;
      // Timers or connections that the module has left open would keep it running.
      await this.worker.terminate();
    }
  }

  private call(method: Request['method'], argument?: unknown): Promise<unknown> {
    return new Promise((resolve, reject) => {
      if (this.end !== undefined) throw this.end;
      const id = ++this.callsMade;
      this.calls.set(id, (reply) => {
        this.calls.delete(id);
        if (!('id' in reply)) reject(reply);
        else if (reply.error) reject(unpack(reply.error));
        else resolve(reply.result);
      });
      this.worker.postMessage({ millrace: { id, method, argument } satisfies Request });
    });
  }
}
