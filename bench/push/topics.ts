// What topics cost apart from their sockets: between threads, and in large numbers.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { BroadcastChannel, isMainThread, parentPort, Worker } from 'node:worker_threads';
import { EmbeddedChannel, Topic } from 'millrace';
import { atMost, count, median, printTable } from '../support/report';

const ROUNDS = 15;
const BURST = 1000;
const BURSTS = 20;
const LONE_MESSAGES = 40;

/** The receiver answers the last message of a burst, with the time at which it arrived. */
type Tick = string | { readonly symbol: string; readonly price: number; readonly left: number };

const KINDS = {
  'A string': (left: number): Tick => `${left} is what is left of a burst of short messages`,
  'An object': (left: number): Tick => ({ symbol: 'ACME', price: 7.25, left }),
};

if (!isMainThread) {
  const receive = (tick: Tick): void => {
    const isLast = typeof tick === 'string' ? tick[0] === '0' : tick.left === 0;
    if (isLast) parentPort!.postMessage(process.hrtime.bigint());
  };
  new Topic<Tick>('ticks').listen(receive);
  new BroadcastChannel('ticks').onmessage = (event) => receive((event as { data: Tick }).data);
  parentPort!.postMessage('started');
}

type Send = (left: number) => void;

/** Nanoseconds of both threads' CPU time for each message. */
async function costInBursts(send: Send, worker: Worker): Promise<number> {
  const before = process.cpuUsage();
  for (let burst = 0; burst < BURSTS; burst++) {
    for (let left = BURST - 1; left >= 0; left--) send(left);
    await once(worker, 'message');
  }
  const { user, system } = process.cpuUsage(before);
  return (1000 * (user + system)) / (BURSTS * BURST);
}

/** Nanoseconds from sending a lone message until it arrives. */
async function delayAlone(send: Send, worker: Worker): Promise<number> {
  const delays = [];
  for (let i = 0; i < LONE_MESSAGES; i++) {
    await sleep(1);
    const sent = process.hrtime.bigint();
    send(0);
    const [arrived] = (await once(worker, 'message')) as [bigint];
    delays.push(Number(arrived - sent));
  }
  return median(delays);
}

export async function threads(): Promise<void> {
  const worker = new Worker(__filename);
  await once(worker, 'message');
  const [topic, channel] = [new Topic<Tick>('ticks'), new BroadcastChannel('ticks')];
  const rows = [];
  for (const [name, measure, limit] of [
    ['CPU time in bursts', costInBursts, 0.33],
    ['Delay of a lone message', delayAlone, 1.2],
  ] as const) {
    for (const [kind, tick] of Object.entries(KINDS)) {
      const [peer, ours]: number[][] = [[], []];
      for (let round = 0; round < ROUNDS; round++) {
        peer.push(await measure((left) => channel.postMessage(tick(left)), worker));
        ours.push(await measure((left) => topic.publish(tick(left)), worker));
      }
      const ratio = median(ours.map((time, round) => time / peer[round]));
      rows.push([name, kind, count(median(peer)), count(median(ours)), atMost(ratio, limit)]);
    }
  }
  channel.close();
  await worker.terminate();
  printTable(
    'A message to another thread: ns',
    ['Measure', 'Message', 'BroadcastChannel', 'Topic', 'Ratio'],
    rows,
  );
}

function heapUsed(): number {
  setFlagsFromString('--expose-gc');
  (runInNewContext('gc') as () => void)();
  return process.memoryUsage().heapUsed;
}

/** Nanoseconds for a publish to one of the first `used` topics, with the write to its subscriber. */
function costOfPublish(topics: Topic<string>[], used: number, channel: EmbeddedChannel): number {
  const times = Array.from({ length: ROUNDS }, () => {
    const start = process.hrtime.bigint();
    for (let i = 0; i < 20_000; i++) {
      topics[i % used].publish('message');
      channel.flush();
      channel.readOutbound();
    }
    return Number(process.hrtime.bigint() - start) / 20_000;
  });
  return median(times);
}

export function many(): Promise<void> {
  const channel = new EmbeddedChannel();
  const peer = channel.chain<unknown, string>().receive(() => {});
  const topics: Topic<string>[] = [];
  const before = heapUsed();
  const rows = [100, 100_000].map((total) => {
    while (topics.length < total) {
      topics.push(new Topic(`room ${topics.length}`));
      topics.at(-1)!.subscribe(peer);
    }
    const each = total > 100 ? count((heapUsed() - before) / total) : '';
    const costs = [100, total].map((used) => count(costOfPublish(topics, used, channel)));
    return [count(total), each, ...costs];
  });
  channel.finish();
  printTable(
    'Topics with one subscriber each',
    ['Topics', 'Heap bytes for each', 'ns to publish, to 100 of them', 'To all in turn'],
    rows,
  );
  return Promise.resolve();
}
