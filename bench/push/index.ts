// usage: npm run bench -- push [file] [broadcast] [topic] [threads] [many] [--rounds N] [--seconds N]
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { compare } from '../sockets/compare';
import { commands, runParts, script, type Timing } from '../sockets/race';
import { atLeast, printMachine } from '../support/report';
import { many, threads } from './topics';

const FILE_SIZE = 100 * 2 ** 20;
const LOAD = { mode: 'fetch', protocol: 'tcp' } as const;

const server = (...args: string[]): string[] => script('../push/server.js', ...args);

async function file(timing: Timing): Promise<void> {
  const folder = mkdtempSync(join(tmpdir(), 'millrace-'));
  try {
    const path = join(folder, 'file');
    const period = Uint8Array.from({ length: 251 }, (_, i) => i);
    writeFileSync(path, Buffer.alloc(FILE_SIZE, period), { flush: true });
    const servers = { 'pipe()': server('node', path), FileRegion: server('millrace', path) };
    await compare('Files of 100 MiB', servers, { ...LOAD, shapes: [`1x${FILE_SIZE}`] }, timing, [
      ['Ratio', (rates) => atLeast(rates.FileRegion / rates['pipe()'], 3)],
    ]);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

function broadcast(timing: Timing): Promise<unknown> {
  const servers = {
    'node:net': server('node'),
    'C loop': commands.c('tcp-broadcast'),
    ChannelGroup: server('millrace'),
    'no io_uring': ['env', 'MILLRACE_IO_URING=off', ...server('millrace')],
  };
  return compare('Broadcast: messages', servers, { ...LOAD, shapes: ['1000x64'] }, timing, [
    ['Ratio', (rates) => atLeast(rates.ChannelGroup / rates['node:net'], 1.3)],
    ['To C', (rates) => atLeast(rates.ChannelGroup / rates['C loop'], 0.9)],
    ['No io_uring, to net', (rates) => (rates['no io_uring'] / rates['node:net']).toFixed(2)],
  ]);
}

function topic(timing: Timing): Promise<unknown> {
  const servers = { 'C loop': commands.c('tcp-broadcast'), Topic: server('topic') };
  return compare('A topic: deliveries', servers, { ...LOAD, shapes: ['1000x64'] }, timing, [
    ['To C', (rates) => atLeast(rates.Topic / rates['C loop'], 0.9)],
  ]);
}

export function run(args: string[]): Promise<void> {
  printMachine();
  return runParts(args, { file, broadcast, topic, threads, many });
}
