const { inChild, until } = require('../support/helpers');
const { connect, PROTOCOLS, TCP, total } = require('./support');

describe.each(PROTOCOLS)('$name', ({ name, serve, tell }) => {
  const initializer = require.resolve('./fixtures/stalling.js');

  test.each([{}, { threads: 1 }])("closes at its deadline under jest's timers: %j", async (how) => {
    const server = await serve({ ...how, initializer });
    await tell(server.address, 'a\n');
    await until(async () => total(await server.stats(), 'receivedBytes') > 0);
    const warnings = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
    jest.useFakeTimers();
    try {
      await server.close({ timeout: 20 });
      expect(await server.stats()).toMatchObject([{ unfinishedCalls: 1 }]);
    } finally {
      jest.useRealTimers();
      warnings.mockRestore();
    }
  });

  test("starts and closes at its deadline under node:test's timers", async () => {
    const main = async (_, [name, initializer]) => {
      const { serve, tell } = require('./test/server/support').PROTOCOLS.find(
        (protocol) => protocol.name === name,
      );
      require('node:test').mock.timers.enable();
      const calls = [];
      for (const how of [{}, { threads: 1 }]) {
        const server = await serve({ ...how, initializer });
        await tell(server.address, 'a\n');
        await server.close({ timeout: 300 });
        calls.push((await server.stats())[0].unfinishedCalls);
      }
      await require('./test/support/closing').closeAll();
      return calls;
    };
    expect(await inChild(main, { argument: [name, initializer] })).toEqual([1, 1]);
  });
});

test("a close under node:test's timers ends with the last connection", async () => {
  const main = async () => {
    const { connect, TCP } = require('./test/server/support');
    require('node:test').mock.timers.enable();
    const server = await TCP.serve({ initializer: () => {} });
    (await connect(server.address)).end();
    await server.close({ timeout: 600_000 });
    return 'closed';
  };
  expect(await inChild(main)).toBe('closed');
});

test("a worker is replaced under node:test's timers", async () => {
  const main = async () => {
    const { UDP } = require('./test/server/support');
    require('node:test').mock.timers.enable();
    const server = await UDP.serve({ threads: 1, onWorkerError() {} });
    await UDP.tell(server.address, 'exit');
    while ((await server.stats())[0].restarts === 0) await require('node:fs/promises').stat('.');
    await require('./test/support/closing').closeAll();
    return 'replaced';
  };
  expect(await inChild(main)).toBe('replaced');
});

const block = (time) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, time);

test('a request that came in time is answered, although the thread was busy past the deadline', async () => {
  const initializer = (channel) => {
    channel.pipeline.addLast({
      userEventTriggered() {
        socket.write('in time');
        block(300);
      },
      channelRead: (ctx, request) => void ctx.writeAndFlush(request).addListener(() => ctx.close()),
    });
  };
  const server = await TCP.serve({ initializer });
  const socket = await connect(server.address);
  const answer = socket.toArray();
  await server.close({ timeout: 200 });
  expect(String(await answer)).toBe('in time');
});
