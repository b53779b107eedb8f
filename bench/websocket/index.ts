// usage: npm run bench -- websocket [echo] [chat] [idle] [--rounds N] [--seconds N]
import { once } from 'node:events';
import { WebSocket } from 'ws';
import { compare } from '../sockets/compare';
import { Contestant, runParts, script, type Timing } from '../sockets/race';
import { onBun } from '../support/peers';
import { atLeast, atMost, count, printMachine, printTable } from '../support/report';

/** By connections, messages in flight and bytes: the least ratio to Bun. */
const TARGETS: Record<'echo' | 'chat', Record<string, number>> = {
  echo: { '100x1x64': 0.9, '16x16x512': 0.7, '16x1x16384': 0.9 },
  chat: { '500x1x64': 1, '100x16x64': 1 },
};
const CONNECTIONS = 10_000;

const WS = script('../websocket/ws-server.js');
const MILLRACE = script('../websocket/millrace-server.js');

async function messages(kind: keyof typeof TARGETS, timing: Timing): Promise<void> {
  const servers = {
    ws: WS,
    Bun: await onBun('bench/websocket/bun-server.mjs'),
    millrace: MILLRACE,
  };
  const source = 'bench/websocket/websocket-load.c';
  const shapes = Object.keys(TARGETS[kind]);
  await compare(
    `WebSocket ${kind}: messages sent`,
    servers,
    { mode: 'spin', protocol: 'tcp', source, args: [kind], shapes, warmUp: 4 },
    timing,
    [
      ['To Bun', ({ millrace, Bun }, shape) => atLeast(millrace / Bun, TARGETS[kind][shape])],
      ['To ws', ({ millrace, ws }) => (millrace / ws).toFixed(2)],
    ],
  );
}

/** The growth of a server's resident memory for each WebSocket that has had one echo. */
async function costOfWebSocket(command: string[]): Promise<number> {
  await using server = await Contestant.start(command);
  const clients: WebSocket[] = [];
  const open = async (): Promise<void> => {
    const client = new WebSocket(`ws://127.0.0.1:${server.port}/echo`);
    clients.push(client);
    await once(client, 'open');
    client.send('Hello');
    await once(client, 'message');
  };
  const before = await server.residentBytes();
  while (clients.length < CONNECTIONS) await Promise.all(Array.from({ length: 100 }, open));
  const after = await server.residentBytes();
  for (const client of clients) client.terminate();
  return (after - before) / CONNECTIONS;
}

async function idle(): Promise<void> {
  const ws = await costOfWebSocket(WS);
  const millrace = await costOfWebSocket(MILLRACE);
  printTable(
    `${count(CONNECTIONS)} idle WebSockets: resident bytes for each`,
    ['ws', 'millrace', 'To ws'],
    [[count(ws), count(millrace), atMost(millrace / ws, 1)]],
  );
}

export function run(args: string[]): Promise<void> {
  printMachine();
  return runParts(args, {
    echo: (timing) => messages('echo', timing),
    chat: (timing) => messages('chat', timing),
    idle,
  });
}
