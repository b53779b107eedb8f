// usage: npm run bench -- proxy [--rounds N] [--seconds N]
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { dirname, join } from 'node:path';
import { compare } from '../sockets/compare';
import { commands, runParts, script, type Timing } from '../sockets/race';
import { ROOT } from '../support/peers';
import { Program } from '../support/program';
import { atLeast, printMachine } from '../support/report';

/** HAProxy cannot be asked to pick its own port. */
async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

/** The shell becomes HAProxy, whose time is measured. Its child prints the port once that is open. */
async function haproxy(upstream: string): Promise<string[]> {
  const port = await freePort();
  const file = join(ROOT, 'out/peers/haproxy.cfg');
  const timeouts = ['connect', 'client', 'server'].map((name) => `timeout ${name} 60s`);
  const proxy = [`bind 127.0.0.1:${port}`, `server echo 127.0.0.1:${upstream}`, ...timeouts];
  mkdirSync(dirname(file), { recursive: true });
  const lines = ['global', 'nbthread 1', 'maxconn 400', 'listen relay', 'mode tcp', ...proxy, ''];
  writeFileSync(file, lines.join('\n'));
  const report = `until (: </dev/tcp/127.0.0.1/${port}) 2>/dev/null; do kill -0 $$ || exit; sleep 0.05; done; echo ${port}`;
  return ['bash', '-c', `(${report}) & PATH=$PATH:/usr/sbin exec haproxy -db -f "$0"`, file];
}

async function relayEchoes(timing: Timing): Promise<void> {
  // The echo server shares the load's core, so the load must sleep when it has nothing to do.
  await using echo = new Program(['taskset', '-c', '1', ...commands.c('tcp-echo')]);
  const upstream = await echo.nextLine();
  const servers = {
    'pipe()': script('../proxy/server.js', 'pipe', upstream),
    HAProxy: await haproxy(upstream),
    relay: script('../proxy/server.js', 'relay', upstream),
  };
  const shapes = ['100x1x64', '16x1x16384'];
  await compare('Relayed echoes', servers, { mode: 'share', protocol: 'tcp', shapes }, timing, [
    ['To pipe()', (rates) => atLeast(rates.relay / rates['pipe()'], 1.5)],
    ['To HAProxy', (rates) => (rates.relay / rates.HAProxy).toFixed(2)],
  ]);
}

export function run(args: string[]): Promise<void> {
  printMachine();
  return runParts(args, { relay: relayEchoes });
}
