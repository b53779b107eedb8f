// usage: npm run bench -- http [plain] [hono] [--rounds N] [--seconds N]
import { compare } from '../sockets/compare';
import { runParts, script, type Timing } from '../sockets/race';
import { onBun } from '../support/peers';
import { atLeast, printMachine } from '../support/report';
import type { Kind } from './server';

const LOAD = {
  mode: 'spin',
  protocol: 'tcp',
  source: 'bench/http/http-load.c',
  warmUp: 4,
} as const;
/** Connections, requests in flight on each, and the bytes of JSON that are posted, if any. */
const [HELLO, PIPELINED, ECHO] = ['100x1x0', '16x16x0', '100x1x256'];
const TARGETS_TO_BUN: Record<string, number> = { [HELLO]: 1, [PIPELINED]: 4 };

const server = (kind: Kind): string[] => script('../http/server.js', kind);

async function plain(timing: Timing): Promise<void> {
  const servers = {
    'node:http': server('node'),
    Bun: await onBun('bench/http/bun-server.mjs'),
    millrace: server('millrace'),
  };
  await compare('HTTP: responses', servers, { ...LOAD, shapes: [HELLO, PIPELINED, ECHO] }, timing, [
    [
      'To Bun',
      ({ millrace, Bun }, shape) =>
        shape in TARGETS_TO_BUN
          ? atLeast(millrace / Bun, TARGETS_TO_BUN[shape])
          : (millrace / Bun).toFixed(2),
    ],
    ['To node:http', (rates) => (rates.millrace / rates['node:http']).toFixed(2)],
  ]);
}

async function hono(timing: Timing): Promise<void> {
  const servers = {
    adapter: server('adapter'),
    'adapter, default': server('adapter-default'),
    fromFetch: server('from-fetch'),
  };
  const title = 'Hono, beside @hono/node-server without and with its own globals: responses';
  await compare(title, servers, { ...LOAD, shapes: [HELLO, ECHO] }, timing, [
    ['To the adapter', (rates) => atLeast(rates.fromFetch / rates.adapter, 1)],
    ['To its default', (rates) => (rates.fromFetch / rates['adapter, default']).toFixed(2)],
  ]);
}

export function run(args: string[]): Promise<void> {
  printMachine();
  return runParts(args, { plain, hono });
}
