// usage: npm run bench -- sessions [respond] [idle] [flood] [--rounds N] [--seconds N]
import { Bootstrap, DatagramChannel, DatagramPacket, type UdpSessionStats } from 'millrace';
import { compare, megabytes } from '../sockets/compare';
import { runParts, script, type Timing } from '../sockets/race';
import { Program } from '../support/program';
import { atLeast, atMost, count, printMachine, printTable } from '../support/report';

const command = (...args: string[]): string[] => script('../sessions/server.js', ...args);

function respond(timing: Timing): Promise<unknown> {
  const servers = {
    Plain: command('plain', 'sync'),
    Sessions: command('sessions', 'sync'),
    'Plain, async': command('plain', 'async'),
    'Sessions, async': command('sessions', 'async'),
  };
  const load = { mode: 'spin', protocol: 'udp' } as const;
  return compare('respond: replies', servers, { ...load, shapes: ['256x1x64'] }, timing, [
    ['Ratio', (rates) => atLeast(rates.Sessions / rates.Plain, 0.85)],
    ['Async ratio', (rates) => atLeast(rates['Sessions, async'] / rates['Plain, async'], 0.85)],
  ]);
}

/** How many datagrams are sent before a reply is awaited, so that the kernel drops none. */
const BURST = 100;

interface Senders extends AsyncDisposable {
  /** The server's answer to a line. */
  ask<Answer>(line?: string): Promise<Answer>;
  /** Sends a datagram from each sender in the range. Sender 0 must be answered after each burst. */
  greet(from: number, to: number): Promise<void>;
}

/** A server, and one socket that speaks to it from many of the loopback network's addresses. */
async function withSenders(options: object): Promise<Senders> {
  const server = new Program(command('sessions', 'async', JSON.stringify(options)));
  const address = { host: '127.0.0.1', port: Number(await server.nextLine()) };
  let onAnswer = (): void => {};
  const client = await new Bootstrap({
    channel: DatagramChannel,
    initializer: (channel) =>
      channel.chain().receive(({ recipient }) => recipient!.host === '127.1.0.0' && onAnswer()),
  }).bind({ host: '0.0.0.0', port: 0 });
  const sendAs = (sender: number): void => {
    const host = `127.${1 + (sender >> 16)}.${(sender >> 8) & 255}.${sender & 255}`;
    const source = { host, port: client.localAddress!.port! };
    client.write(new DatagramPacket('x'.repeat(64), address, source));
  };
  return {
    ask: async <Answer>(line = '') => JSON.parse(await server.ask(line)) as Answer,
    async greet(from: number, to: number): Promise<void> {
      for (let start = from; start < to; start += BURST) {
        for (let sender = start; sender < Math.min(start + BURST, to); sender++) sendAs(sender);
        sendAs(0);
        await new Promise<void>((resolve) => ((onAnswer = resolve), client.flush()));
      }
    },
    async [Symbol.asyncDispose](): Promise<void> {
      await client.close();
      await server[Symbol.asyncDispose]();
    },
  };
}

type Figures = UdpSessionStats & NodeJS.MemoryUsage;

const IDLE_SESSIONS = 50_000;

async function idle(): Promise<void> {
  await using memory = await withSenders({});
  const before = await memory.ask<Figures>();
  await memory.greet(1, IDLE_SESSIONS);
  const after = await memory.ask<Figures>();

  await using expiring = await withSenders({ idleTimeout: 4000 });
  await expiring.greet(1, IDLE_SESSIONS);
  const { sessions } = await expiring.ask<Figures>();
  if (sessions !== IDLE_SESSIONS || after.sessions !== IDLE_SESSIONS) {
    throw new Error(`Only ${sessions} and ${after.sessions} sessions were open`);
  }
  const [longest, all] = await expiring.ask<number[]>('expire');
  const each = (name: 'rss' | 'heapUsed'): number => (after[name] - before[name]) / sessions / 1024;
  printTable(
    `${count(sessions)} idle sessions with a chain, which then all expire together`,
    ['Resident KiB each', 'Heap KiB each', 'Longest pause, ms', 'All closed after, ms'],
    [[atMost(each('rss'), 3), each('heapUsed').toFixed(2), atMost(longest, 10), count(all)]],
  );
}

async function flood(): Promise<void> {
  await using senders = await withSenders({ maxSessions: 10_000 });
  await senders.greet(1, 200_000);
  const early = await senders.ask<Figures>();
  await senders.greet(200_000, 1_000_000);
  const { rss, sessions, refused } = await senders.ask<Figures>();
  printTable(
    'A million new senders, while an established session is answered: resident memory',
    ['Sessions', 'Refused', 'After 200,000', 'After all', 'Ratio'],
    [
      [
        count(sessions),
        count(refused),
        megabytes(early.rss),
        megabytes(rss),
        atMost(rss / early.rss, 1.05),
      ],
    ],
  );
}

export function run(args: string[]): Promise<void> {
  printMachine();
  return runParts(args, { respond, idle, flood });
}
