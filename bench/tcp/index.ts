// usage: npm run bench -- tcp [echo] [async] [respond] [churn] [rpc] [idle] [bulk] [--rounds N] [--seconds N]
import { compare } from '../sockets/compare';
import { commands, runParts, type Timing } from '../sockets/race';
import { atLeast, printMachine } from '../support/report';
import { bulk, idle } from './memory';

const { c, millrace, netty, node, withoutRing } = commands;
const LOAD = { mode: 'spin', protocol: 'tcp' } as const;

function echo(timing: Timing): Promise<unknown> {
  const servers = {
    'node:net': node('tcp-echo'),
    Netty: netty('tcp-echo'),
    'C loop': c('tcp-echo'),
    millrace: millrace('tcp-echo'),
    'no io_uring': withoutRing('tcp-echo'),
  };
  const targets: Record<string, number> = { '100x1x64': 0.85, '16x1x16384': 0.8 };
  return compare('TCP echo: replies', servers, { ...LOAD, shapes: Object.keys(targets) }, timing, [
    ['To net', (rates) => (rates.millrace / rates['node:net']).toFixed(2)],
    ['To Netty', (rates) => atLeast(rates.millrace / rates.Netty, 1)],
    ['To C', (rates, shape) => atLeast(rates.millrace / rates['C loop'], targets[shape])],
    ['No io_uring, to C', (rates) => (rates['no io_uring'] / rates['C loop']).toFixed(2)],
  ]);
}

function asyncEcho(timing: Timing): Promise<unknown> {
  const servers = {
    'node:net, corked': node('tcp-async'),
    writeAndFlush: millrace('tcp-async'),
    respond: millrace('tcp-respond'),
  };
  const load = { ...LOAD, shapes: ['16x32x64'] };
  return compare('Frames echoed from async code: replies', servers, load, timing, [
    [
      'writeAndFlush to net',
      (rates) => atLeast(rates.writeAndFlush / rates['node:net, corked'], 0.9),
    ],
    ['respond to net', (rates) => atLeast(rates.respond / rates['node:net, corked'], 1.25)],
  ]);
}

function respond(timing: Timing): Promise<unknown> {
  const servers = { 'C loop': c('tcp-echo'), respond: millrace('tcp-respond') };
  const load = { ...LOAD, shapes: ['100x1x64'] };
  return compare('One request at a time, from async code: replies', servers, load, timing, [
    ['respond to C', (rates) => atLeast(rates.respond / rates['C loop'], 0.9)],
  ]);
}

function churn(timing: Timing): Promise<unknown> {
  const servers = {
    'node:net': node('tcp-echo'),
    'C loop': c('tcp-echo'),
    synchronous: millrace('tcp-echo'),
    respond: millrace('tcp-respond'),
  };
  const load = { mode: 'churn', protocol: 'tcp' } as const;
  return compare(
    'Connect, one echo and close: connections',
    servers,
    { ...load, shapes: ['32x1x64'] },
    timing,
    [
      ['Synchronous to net', (rates) => (rates.synchronous / rates['node:net']).toFixed(2)],
      ['Synchronous to C', (rates) => atLeast(rates.synchronous / rates['C loop'], 0.85)],
      ['respond to C', (rates) => atLeast(rates.respond / rates['C loop'], 0.75)],
    ],
  );
}

function rpc(timing: Timing): Promise<unknown> {
  const servers = {
    'node:net': node('tcp-rpc'),
    Netty: netty('tcp-rpc'),
    millrace: millrace('tcp-rpc'),
    'no io_uring': withoutRing('tcp-rpc'),
  };
  return compare(
    'Length-prefixed calls: replies',
    servers,
    { ...LOAD, shapes: ['16x32x64'] },
    timing,
    [
      ['To net', (rates) => atLeast(rates.millrace / rates['node:net'], 1.5)],
      ['To Netty', (rates) => atLeast(rates.millrace / rates.Netty, 1)],
      ['No io_uring, to net', (rates) => (rates['no io_uring'] / rates['node:net']).toFixed(2)],
    ],
  );
}

export function run(args: string[]): Promise<void> {
  printMachine();
  return runParts(args, { echo, async: asyncEcho, respond, churn, rpc, idle, bulk });
}
