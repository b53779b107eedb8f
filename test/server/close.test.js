const { once } = require('node:events');
const { writeFileSync } = require('node:fs');
const { ServerClosingEvent } = require('millrace');
const { echo, numbers, peer } = require('../support/datagrams');
const { deferred, inChild, sleep, spawnNode, until } = require('../support/helpers');
const { connect, linesOf, PROTOCOLS, scratch, SERVICE, TCP, total, UDP } = require('./support');

/** Far beyond the time limit of a test, so a close that returns did not need its deadline. */
const PATIENT = { timeout: 600_000 };
const withHandler = (handler) => (channel) => void channel.pipeline.addLast({ ...handler });
const onClosing = (action) => ({
  userEventTriggered: (ctx, event) => void (event instanceof ServerClosingEvent && action(ctx)),
});

/** Checks that the close waits until `finish` has been called. */
async function expectCloseToAwait(server, finish) {
  const closed = server.close(PATIENT).then(() => 'closed');
  expect(await Promise.race([closed, sleep(30, 'waiting')])).toBe('waiting');
  await finish();
  await closed;
}

describe.each(PROTOCOLS)('$name', ({ name, serve, tell, occupy }) => {
  test('a request under way in a worker is answered, and then the port is free', async () => {
    const server = await serve({ threads: 2 });
    const answer = await tell(server.address, 'slow');
    const [{ index }] = await Promise.all([answer(), server.close(PATIENT), server.close()]);
    expect((await server.stats())[index].sentBytes).toBeGreaterThan(0);
    await occupy(server.address.port);
  });

  test('a handler that outlives its channel is waited for', async () => {
    const [started, gate] = [deferred(), deferred()];
    const initializer = withHandler({
      async channelRead(ctx, message) {
        message.release();
        await ctx.close();
        started.resolve();
        await gate;
      },
    });
    const server = await serve({ initializer });
    await tell(server.address, 'x');
    await started;
    await expectCloseToAwait(server, gate.resolve);
  });

  test('a for await loop hears of the close, and its body is waited for', async () => {
    const [started, heard, gate] = [deferred(), deferred(), deferred()];
    let reply;
    async function initializer(channel) {
      channel.pipeline.addLast(onClosing(heard.resolve));
      for await (const message of channel) {
        started.resolve();
        await gate;
        reply = channel.writeAndFlush(message.reply?.(message.content) ?? message);
        if (channel.parent) break;
      }
    }
    const server = await serve({ initializer });
    await tell(server.address, 'x');
    await started;
    await expectCloseToAwait(server, () => heard.then(gate.resolve));
    expect(reply.isSuccess).toBe(true);
  });

  test('the deadline cuts off a handler that never ends', async () => {
    const started = deferred();
    const initializer = withHandler({
      channelRead(ctx, message) {
        message.release();
        started.resolve(ctx);
        return new Promise(() => {});
      },
    });
    const server = await serve({ initializer });
    await tell(server.address, 'x');
    const { channel } = await started;
    await server.close({ timeout: 20 });
    expect([channel.isOpen, channel.pipeline.names]).toEqual([false, []]);
  });

  test.each([{}, { threads: 1 }])('a failed teardown rejects, with all closed: %j', async (how) => {
    const server = await serve({ ...how, data: { teardownFails: true } });
    await expect(server[Symbol.asyncDispose]()).rejects.toMatchObject({
      code: 'E_ON_PURPOSE',
      message: how.threads ? 'still busy (worker 0, of 1)' : 'still busy',
    });
    await occupy(server.address.port);
  });

  test('the process ends by itself once its servers are closed or unreferenced', async () => {
    const main = async (millrace, [name, initializer]) => {
      const config = { host: '127.0.0.1', initializer, data: {} };
      // Only a server can keep the process waiting for this.
      const isKeptAlive = () => new Promise((resolve) => setTimeout(resolve, 20).unref());
      for (const how of [{ sockets: 2 }, { threads: 1 }]) {
        const server = await millrace[name]({ ...config, ...how });
        server.unref().ref();
        await isKeptAlive();
        await server.unref().stats();
        await server.close();
        (await millrace[name]({ ...config, ...how })).unref();
      }
      return 'done';
    };
    expect(await inChild(main, { argument: [name, SERVICE] })).toBe('done');
  });
});

test('a bad option of close leaves the server open', async () => {
  const server = await UDP.serve();
  await expect(server.close({ timeout: -1 })).rejects.toMatchObject({ option: 'timeout' });
  expect(await UDP.ask(server.address)).toMatchObject({ index: 0 });
});

test("a worker's last output is not lost, and its timers do not delay the close", async () => {
  const initializer = scratch('noisy.cjs');
  writeFileSync(
    initializer,
    `module.exports = () => void setInterval(() => {}, 1000);
    module.exports.teardown = () => { for (let i = 0; i < 100; i++) console.log(i); };`,
  );
  const main = async ({ bindUdp }, initializer) =>
    (await bindUdp({ host: '127.0.0.1', threads: 1, initializer })).close();
  const { status, stdout } = await spawnNode(main, { argument: initializer });
  expect([status, stdout.trim().split('\n')]).toEqual([0, numbers(100)]);
});

describe('UDP', () => {
  test('queued datagrams are answered, and later ones are not', async () => {
    const [gate, announced] = [deferred(), deferred()];
    const initializer = withHandler({
      ...onClosing(() => announced.resolve()),
      async channelRead(ctx, packet) {
        await gate;
        // The close flushes it.
        ctx.write(packet.reply(packet.content));
      },
    });
    const server = await UDP.serve({ sockets: 2, options: { maxConcurrency: 2 }, initializer });
    const client = await peer();
    await client.send(server.address, ...numbers(150));
    await expectCloseToAwait(server, async () => {
      await announced;
      await client.send(server.address, 'late');
      gate.resolve();
    });
    await client.take(150);
    expect(client.texts).toEqual(numbers(150));
    const stats = await server.stats();
    expect([total(stats, 'received'), total(stats, 'kernelDrops')]).toEqual([150, 1]);
  });

  test('steady traffic does not hold the close up', async () => {
    const server = await UDP.serve({ initializer: withHandler(echo) });
    const client = await peer();
    client.socket.on('message', (bytes) => client.send(server.address, bytes));
    await client.send(server.address, ...numbers(20));
    await client.take(200);
    await server.close(PATIENT);
    const [{ received, sent }] = await server.stats();
    expect(sent).toBe(received);
  });

  test('a handler can close its own server', async () => {
    const closed = deferred();
    const initializer = withHandler({
      channelRead(ctx, packet) {
        closed.resolve(server.close(PATIENT));
        ctx.write(packet.reply(packet.content));
      },
    });
    const server = await UDP.serve({ initializer });
    expect(await UDP.ask(server.address, '"bye"')).toBe('bye');
    await closed;
  });
});

describe('TCP', () => {
  test('new connections are refused, and an open one is served until it ends', async () => {
    const log = scratch('log');
    const server = await TCP.serve({ data: { log } });
    const socket = await connect(server.address);
    await until(async () => (await server.stats())[0].connections === 1);
    await expectCloseToAwait(server, async () => {
      await expect(connect(server.address)).rejects.toMatchObject({ code: 'ECONNREFUSED' });
      socket.write('who');
      await once(socket, 'data');
      expect(linesOf(log)).toEqual(['setup']);
      socket.end();
    });
    expect(linesOf(log)).toEqual(['setup', 'teardown']);
    expect(await server.stats()).toMatchObject([{ accepted: 1, connections: 0 }]);
  });

  test('connections hear of the close, even one that is still being initialized', async () => {
    const gate = deferred();
    const farewell = withHandler(
      onClosing((ctx) => ctx.writeAndFlush('bye').addListener(() => ctx.close())),
    );
    let count = 0;
    const initializer = (channel) =>
      ++count === 1 ? farewell(channel) : gate.then(() => farewell(channel));
    const server = await TCP.serve({ initializer });
    const sockets = [await connect(server.address), await connect(server.address)];
    const heard = sockets.map(async (socket) => String(await socket.toArray()));
    await expectCloseToAwait(server, gate.resolve);
    expect(await Promise.all(heard)).toEqual(['bye', 'bye']);
  });

  test('at the deadline, idle connections of a worker are closed', async () => {
    const server = await TCP.serve({ threads: 1 });
    const ended = (await connect(server.address)).toArray();
    await server.close({ timeout: 20 });
    expect(await ended).toEqual([]);
  });
});

test('a worker that is stuck is ended, and the close says so', async () => {
  const log = scratch('log');
  const server = await UDP.serve({ threads: 1, data: { log } });
  await UDP.tell(server.address, 'hang');
  await until(() => linesOf(log).includes('hanging'));
  await expect(server.close({ timeout: 0 })).rejects.toThrow(/had not stopped after \d+ ms/);
  await UDP.occupy(server.address.port);
});

test('what a UDP initializer does after its loop is waited for, up to the deadline', async () => {
  const serve = (afterwards) =>
    UDP.serve({
      async initializer(channel) {
        for await (const packet of channel) packet.release();
        await afterwards;
      },
    });
  const gate = deferred();
  await expectCloseToAwait(await serve(gate), gate.resolve);
  await (await serve(new Promise(() => {}))).close({ timeout: 20 });
});
