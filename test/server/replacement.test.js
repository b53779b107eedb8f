const { existsSync, rmSync, writeFileSync } = require('node:fs');
const { performance } = require('node:perf_hooks');
const { realClock } = require('../../dist/common/timers');
const { sleep, spawnNode, until } = require('../support/helpers');
const { linesOf, PROTOCOLS, scratch, served, total, UDP } = require('./support');
const { nativeOnly } = require('../support/transports');

async function watched({ serve }, config) {
  const reports = [];
  const onWorkerError = (error, index) => reports.push({ error, index, time: performance.now() });
  const server = await serve({ ...config, onWorkerError });
  const restarted = (count) => until(async () => total(await server.stats(), 'restarts') === count);
  return { server, address: server.address, reports, restarted };
}

describe.each(PROTOCOLS)('$name', (protocol) => {
  const { tell, survey, requests } = protocol;

  test.each([
    ['exit', 'flow', 'with status 7', undefined],
    ['throw', 'random', 'of an uncaught error: crash', 'E_ON_PURPOSE'],
  ])('a worker that ends by %s is reported and replaced', async (request, balance, how, code) => {
    const { server, address, reports, restarted } = await watched(protocol, {
      threads: 2,
      balance,
    });
    const before = await survey(address, served(2));
    const counted = total(await server.stats(), requests);
    await tell(address, request);
    await restarted(1);

    expect(reports).toHaveLength(1);
    const [{ error, index }] = reports;
    expect([error.code, error.cause?.code]).toEqual(['ERR_MILLRACE_WORKER_EXIT', code]);
    expect(error.message).toBe(`The worker thread ended ${how} (worker ${index}, of ${served(2)})`);
    const stats = await server.stats();
    expect([total(stats, requests), stats[index].restarts]).toEqual([counted + 1, 1]);
    const after = await survey(address, served(2));
    expect(after[index].threadId).not.toBe(before[index].threadId);
    expect(after[1 - index]).toEqual(before[1 - index]);
  });
});

test('a replacement that fails is tried again, ever later, on the same port', async () => {
  const brokenWhile = scratch('broken');
  const { address, reports, restarted } = await watched(UDP, { threads: 1, data: { brokenWhile } });
  writeFileSync(brokenWhile, '');
  await UDP.tell(address, 'exit');
  await until(() => reports.length >= 3);
  rmSync(brokenWhile);
  await restarted(1);
  expect(await UDP.ask(address)).toMatchObject({ index: 0 });
  expect(reports[1].error.message).toMatch('no database');
  // A busy machine can only make these longer.
  expect(reports[1].time - reports[0].time).toBeGreaterThan(95);
  expect(reports[2].time - reports[1].time).toBeGreaterThan(195);
});

nativeOnly('A portable server has one socket');
test('a replacement whose initializer never settles holds up no other, nor the close', async () => {
  const stallsOnce = scratch('stall');
  const { server, address, restarted } = await watched(UDP, {
    threads: 2,
    balance: 'random',
    data: { stallsOnce },
  });
  writeFileSync(stallsOnce, '');
  await UDP.tell(address, 'exit');
  await until(() => !existsSync(stallsOnce));
  const { index } = await UDP.ask(address);
  await UDP.tell(address, 'exit');
  await restarted(1);
  expect(await UDP.ask(address)).toMatchObject({ index });
  await server.close();
});

test('a worker that has lasted ten seconds is replaced after the shortest wait again', async () => {
  const now = performance.now.bind(performance);
  let skipped = 0;
  const clock = jest.spyOn(realClock, 'now').mockImplementation(() => now() + skipped);
  const timer = jest.spyOn(realClock, 'after');
  try {
    const waits = [];
    const onWorkerError = () => waits.push(timer.mock.lastCall[0]);
    const server = await UDP.serve({ threads: 1, onWorkerError });
    for (const [restarts, lifetime] of [0, 0, 10_001, 0].entries()) {
      skipped += lifetime;
      await UDP.tell(server.address, 'exit');
      await until(async () => total(await server.stats(), 'restarts') > restarts);
    }
    expect(waits).toEqual([100, 200, 100, 200]);
  } finally {
    clock.mockRestore();
    timer.mockRestore();
  }
});

test('a replacement does not join a stranger who has taken the port', async () => {
  const brokenWhile = scratch('broken');
  const { address, reports } = await watched(UDP, { threads: 1, data: { brokenWhile } });
  writeFileSync(brokenWhile, '');
  await UDP.tell(address, 'exit');
  await until(() => reports.length > 0);
  await UDP.serve({ port: address.port, options: { reusePort: true } });
  rmSync(brokenWhile);
  await until(() => reports.at(-1).error.syscall);
  expect(reports.at(-1).error.code).toBe('EADDRINUSE');
});

test('a close ends the wait for a replacement', async () => {
  const log = scratch('log');
  let closed;
  const onWorkerError = () => (closed = server.close());
  const server = await UDP.serve({ threads: 1, data: { log }, onWorkerError });
  await UDP.tell(server.address, 'exit');
  await until(() => closed?.then(() => true));
  await sleep(300);
  expect(linesOf(log)).toEqual(['setup']);
  await UDP.occupy(server.address.port);
});

test('without a listener, a dead worker is a warning and the process lives', async () => {
  const main = async () => {
    const { total, UDP } = require('./test/server/support');
    const server = await UDP.serve({ threads: 1 });
    await UDP.tell(server.address, 'throw');
    await require('./test/support/helpers').until(async () =>
      total(await server.stats(), 'restarts'),
    );
    await require('./test/support/closing').closeAll();
  };
  const { status, stderr } = await spawnNode(main);
  expect(status).toBe(0);
  expect(stderr).toMatch(/MILLRACE_WORKER_FAILED.*uncaught error: crash/);
});

test('an onWorkerError that rejects is a warning, and the worker is replaced', async () => {
  const main = async () => {
    const { total, UDP } = require('./test/server/support');
    const onWorkerError = () => Promise.reject(new Error('no pager'));
    const server = await UDP.serve({ threads: 1, onWorkerError });
    await UDP.tell(server.address, 'exit');
    const { until } = require('./test/support/helpers');
    await until(async () => total(await server.stats(), 'restarts'));
    await server.close();
    await require('./test/support/closing').closeAll();
  };
  const { status, stderr } = await spawnNode(main);
  expect([status, stderr]).toEqual([0, expect.stringMatching(/HANDLER_FAILED.*no pager/)]);
});
