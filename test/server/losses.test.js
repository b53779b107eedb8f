const { writeFileSync } = require('node:fs');
const { LineBasedFrameDecoder, ServerClosingEvent } = require('millrace');
const { numbers, peer } = require('../support/datagrams');
const { deferred, spawnNode, until } = require('../support/helpers');
const { connect, linesOf, PROTOCOLS, scratch, TCP, total, UDP } = require('./support');

const STALLING = require.resolve('./fixtures/stalling.js');
const NOTHING = {
  undeliveredMessages: 0,
  unfinishedCalls: 0,
  unsentWrites: 0,
  cutConnections: 0,
  unreadDatagrams: 0,
};

let warnings;
beforeEach(() => (warnings = jest.spyOn(process, 'emitWarning').mockImplementation(() => {})));
afterEach(() => warnings.mockRestore());

/** Closes the server, and checks that one warning and the stats both give just these counts. */
async function expectLosses(server, counts, timeout = 20) {
  await Promise.all([server.close({ timeout }), server.close()]);
  const stats = await server.stats();
  const totals = Object.keys(NOTHING).map((name) => [name, total(stats, name)]);
  expect(Object.fromEntries(totals)).toEqual({ ...NOTHING, ...counts });
  const text = Object.entries(counts).map((entry) => entry.join(': '));
  const message = expect.stringContaining(`(${text.join(', ')})`);
  const warning = expect.objectContaining({ code: 'MILLRACE_SERVER_LOSS', message, ...counts });
  expect(warnings.mock.calls).toEqual(text.length > 0 ? [[warning]] : []);
}

const untilTotal = (server, name, count) =>
  until(async () => total(await server.stats(), name) === count);

describe.each([{ sockets: 2 }, { threads: 2 }])('with %j', (how) => {
  const stalling = { ...how, initializer: STALLING };

  test('lines that waited for a handler, its calls and their connections', async () => {
    const server = await TCP.serve({ ...stalling, childOptions: { maxConcurrency: 2 } });
    for (let i = 0; i < 3; i++) (await connect(server.address)).write('a\n'.repeat(100));
    await untilTotal(server, 'receivedBytes', 600);
    await expectLosses(server, { undeliveredMessages: 294, unfinishedCalls: 6, cutConnections: 3 });
  });

  test('writes that a peer has not taken', async () => {
    const server = await TCP.serve(stalling);
    (await connect(server.address)).write('flood\n');
    await untilTotal(server, 'receivedBytes', 6);
    await expectLosses(server, { unsentWrites: 2, cutConnections: 1 });
  });

  test.each([false, true])('datagrams that were not read (gro: %s)', async (gro) => {
    const server = await UDP.serve({ ...stalling, options: { maxConcurrency: 1, gro } });
    await (await peer()).send(server.address, '', ...numbers(149));
    await untilTotal(server, 'received', 1);
    await expectLosses(server, { unfinishedCalls: 1, unreadDatagrams: 149 });
  });

  test.each(PROTOCOLS)('a close of $name that loses nothing is silent', async ({ serve, ask }) => {
    const server = await serve(how);
    await ask(server.address);
    await expectLosses(server, {}, 600_000);
  });
});

const closeAtOnce = {
  sharable: true,
  userEventTriggered: (ctx, event) => void (event instanceof ServerClosingEvent && ctx.close()),
};

test('what a handler loses by closing its connection as the server closes', async () => {
  const initializer = (channel) => {
    require(STALLING)(channel);
    channel.pipeline.addLast(closeAtOnce).write('never flushed');
  };
  const server = await TCP.serve({ initializer, childOptions: { maxConcurrency: 1 } });
  (await connect(server.address)).write('a\nb\nc\n');
  await untilTotal(server, 'receivedBytes', 6);
  await expectLosses(server, { undeliveredMessages: 2, unfinishedCalls: 1, unsentWrites: 1 });
});

test('requests that waited behind a reply to a peer that resets during the close', async () => {
  const initializer = (channel) =>
    channel
      .chain()
      .add(new LineBasedFrameDecoder())
      .respond(() => Buffer.alloc(2 ** 23));
  const server = await TCP.serve({ initializer, childOptions: { sendBufferSize: 32_768 } });
  const socket = await connect(server.address);
  socket.write('a\nb\nc\n');
  await untilTotal(server, 'receivedBytes', 6);
  const closed = expectLosses(server, { undeliveredMessages: 2 }, 600_000);
  socket.resetAndDestroy();
  await closed;
});

test.each([
  ['is never read', () => {}],
  ['is closed by a handler', ({ pipeline }) => void pipeline.addLast(closeAtOnce)],
])('the datagrams of a channel that %s', async (_, initializer) => {
  const server = await UDP.serve({ initializer, options: { autoRead: false } });
  await (await peer()).send(server.address, ...numbers(70));
  await expectLosses(server, { unreadDatagrams: 70 }, 600_000);
});

test('connections that were never accepted', async () => {
  const server = await TCP.serve({ options: { autoRead: false } });
  for (let i = 0; i < 3; i++) await connect(server.address);
  await expectLosses(server, { cutConnections: 3 }, 600_000);
});

test('a for await loop that is behind, beside one that is idle', async () => {
  const gate = deferred();
  async function initializer(channel) {
    channel.pipeline.addLast(new LineBasedFrameDecoder());
    for await (const line of channel) {
      line.release();
      await gate;
    }
  }
  const server = await TCP.serve({ initializer });
  await connect(server.address);
  (await connect(server.address)).write('a\n'.repeat(5));
  await untilTotal(server, 'receivedBytes', 10);
  await expectLosses(server, { undeliveredMessages: 4, unfinishedCalls: 1, cutConnections: 2 });
  gate.resolve();
});

test('a call that has outlived its connection', async () => {
  const server = await TCP.serve({ initializer: STALLING });
  (await connect(server.address)).end('a\n');
  await untilTotal(server, 'receivedBytes', 2);
  await untilTotal(server, 'connections', 0);
  await expectLosses(server, { unfinishedCalls: 1 });
});

test('the connections of a worker that dies during the close', async () => {
  const [initializer, log] = [scratch('dying.cjs'), scratch('log')];
  writeFileSync(
    initializer,
    `module.exports = ({ pipeline }, { data }) => {
      pipeline.addLast({ userEventTriggered: () => process.exit(1) });
      require('node:fs').writeFileSync(data, 'ready');
    };`,
  );
  const onWorkerError = jest.fn();
  const server = await TCP.serve({ threads: 1, initializer, data: log, onWorkerError });
  await connect(server.address);
  await until(() => linesOf(log).length > 0);
  await server.close();
  expect(onWorkerError.mock.calls).toMatchObject([[{ code: 'ERR_MILLRACE_WORKER_EXIT' }, 0]]);
  expect(await server.stats()).toMatchObject([{ connections: 0, cutConnections: 1, restarts: 0 }]);
  expect(warnings.mock.calls).toMatchObject([[{ cutConnections: 1 }]]);
});

test('a worker that dies in its teardown is a warning, and one that stops is not', async () => {
  const initializer = scratch('dying-in-teardown.cjs');
  writeFileSync(
    initializer,
    `let isFirst = false;
    module.exports = (channel, { index }) => void (isFirst = index === 0);
    module.exports.teardown = () =>
      isFirst && new Promise(() => setImmediate(() => { throw new Error('Broken'); }));`,
  );
  const server = await UDP.serve({ threads: 2, initializer });
  await server.close();
  const cause = { code: 'ERR_MILLRACE_WORKER_EXIT', index: 0, cause: { message: 'Broken' } };
  expect(warnings.mock.calls).toMatchObject([[{ code: 'MILLRACE_WORKER_FAILED', cause }]]);
});

test('the warning is printed after a burst of others, and before an exit', async () => {
  const main = async () => {
    const { connect, TCP } = require('./test/server/support');
    const server = await TCP.serve({
      initializer({ pipeline }) {
        for (let i = 0; i < 10; i++) pipeline.fireExceptionCaught(new Error('noise'));
      },
    });
    await connect(server.address);
    await server.close({ timeout: 0 });
    process.exit(0);
  };
  expect((await spawnNode(main)).stderr).toMatch(/MILLRACE_SERVER_LOSS.*\(cutConnections: 1\)/);
});
