// usage: server.js plain|sessions sync|async [OPTIONS]      OPTIONS is JSON, for bindUdpSessions.
// Prints its port. Then it answers the line `expire`, and any other with its figures.
import { performance } from 'node:perf_hooks';
import { createInterface } from 'node:readline';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { bindUdp, bindUdpSessions, type Channel } from 'millrace';
import { useManyKinds } from '../sockets/variety';

const [kind, style, json = '{}'] = process.argv.slice(2);
const extra = JSON.parse(json) as { idleTimeout?: number; maxSessions?: number };

/** A lookup whose answer is at hand. */
const CACHED = Promise.resolve();
let closed = 0;
const countClose = (): number => closed++;

function initializer(channel: Channel): void {
  if (extra.idleTimeout) channel.closeFuture.addListener(countClose);
  if (style === 'sync') return channel.chain().respond((message) => message);
  channel.chain().respond(async (message) => {
    await CACHED;
    return message;
  });
}

/** Blocks until every session is overdue. Returns the longest turn while they close, and the sum. */
async function expireTogether(sessions: number): Promise<number[]> {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, extra.idleTimeout);
  const start = performance.now();
  let longest = 0;
  for (let last = start; closed < sessions;) {
    await nextTurn();
    const time = performance.now();
    longest = Math.max(longest, time - last);
    last = time;
  }
  return [longest, performance.now() - start];
}

async function main(): Promise<void> {
  useManyKinds();
  const config = { host: '127.0.0.1', options: { recvBufferSize: 4 << 20 }, initializer };
  const server = await (kind === 'plain'
    ? bindUdp(config)
    : bindUdpSessions({ ...config, ...extra }));
  console.log(server.address.port);
  for await (const line of createInterface({ input: process.stdin })) {
    const [stats] = await server.stats();
    if (line !== 'expire') globalThis.gc!();
    const isExpiry = line === 'expire' && 'sessions' in stats;
    const answer = isExpiry
      ? await expireTogether(stats.sessions as number)
      : { ...stats, ...process.memoryUsage() };
    console.log(JSON.stringify(answer));
  }
  process.exit();
}

void main();
