// Traffic from a real StatsD client, and the totals that it should add up to.
import { promisify } from 'node:util';
import { StatsD } from 'hot-shots';
import type { InetAddress } from 'millrace';
import type { Totals } from './metrics';

const CLIENTS = 32;
const REQUESTS = 200;
const USERS = 50;

export const EXPECTED: Totals = {
  counters: new Map([
    ['http.requests', CLIENTS * REQUESTS],
    ['http.bytes', CLIENTS * REQUESTS * 512],
  ]),
  gauges: new Map([['http.workers', { value: 4, change: 0 }]]),
  timers: new Map([
    [
      'http.latency',
      {
        count: CLIENTS * REQUESTS,
        sum: (CLIENTS * REQUESTS * (REQUESTS + 1)) / 2,
        min: 1,
        max: REQUESTS,
      },
    ],
  ]),
  sets: new Map([['http.users', new Set(Array.from({ length: USERS }, (_, i) => `user${i}`))]]),
  lines: CLIENTS * (4 * REQUESTS + 1),
  rejected: 0,
};

/**
 * Each client has a port of its own, so the kernel spreads them over the sockets. UDP has no flow
 * control, so `catchUp` is awaited after each.
 */
export async function sendTraffic(
  { host, port }: InetAddress,
  catchUp: () => Promise<unknown>,
): Promise<void> {
  for (let i = 0; i < CLIENTS; i++) {
    const client = new StatsD({
      host,
      port,
      protocol: 'udp',
      prefix: 'http.',
      maxBufferSize: 1400,
    });
    client.gauge('workers', 4);
    for (let request = 1; request <= REQUESTS; request++) {
      client.increment('requests');
      client.increment('bytes', 512);
      client.timing('latency', request);
      client.set('users', `user${request % USERS}`);
    }
    await promisify(client.close.bind(client))();
    await catchUp();
  }
}
