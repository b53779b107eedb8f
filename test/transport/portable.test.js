// Where the portable transport differs, as docs/platforms.md says, and what only it could get wrong.
const { inChild } = require('../support/helpers');

/** Runs `main` on the portable transport, with the package and the helpers in one object. */
function onPortable(main) {
  const wrapped = `async (millrace) => {
    const support = (name) => require('./test/support/' + name);
    const tools = { ...support('helpers'), ...support('datagrams'), ...support('streams') };
    const result = await (${main})({ ...millrace, ...tools });
    await support('closing').closeAll();
    return result;
  }`;
  return inChild(wrapped, { env: { MILLRACE_TRANSPORT: 'portable' } });
}

test('what cannot work says why', async () => {
  const errors = await onPortable(async (tools) => {
    const { connect, DatagramPacket, failureOf, open, peer } = tools;
    const [first, second] = [await peer(), await peer()];
    const { channel } = await open({ connect: first.address });
    const path = `\0millrace-${process.pid}`;
    const attempts = [
      open({ bind: { path } }),
      open({ connect: { path } }),
      connect({ path }, { localAddress: { path } }),
      channel.writeAndFlush(new DatagramPacket('x', second.address)),
    ];
    const failures = await Promise.all(attempts.map(failureOf));
    return failures.map(({ name, message }) => `${name}: ${message}`);
  });
  const reasons = ['only UDP', 'only UDP', 'cannot bind', 'connected socket'];
  expect(errors).toEqual(
    reasons.map((reason) => expect.stringMatching(`^UnsupportedOperationError: .*${reason}`)),
  );
});

test('threads and sockets serve with one, and tuning is accepted', async () => {
  const served = await onPortable(async () => {
    const { PROTOCOLS } = require('./test/server/support');
    const served = [];
    for (const { ask, serve, name } of PROTOCOLS) {
      const options = name === 'bindUdp' ? { gso: true, gro: true, tos: 16 } : { ttl: 9 };
      for (const how of [{ sockets: 3, balance: 'random' }, { threads: 2 }]) {
        const server = await serve({ ...how, options });
        const { threadId } = await ask(server.address);
        served.push([(await server.stats()).length, threadId > 0]);
      }
    }
    return served;
  });
  expect(served).toEqual([false, true, false, true].map((inWorker) => [1, inWorker]));
});

test('datagrams that nobody reads fill a queue as large as the receive buffer, and no more', async () => {
  const [stats, size] = await onPortable(async ({ nextTurn, open, peer, until }) => {
    const server = await open({ options: { autoRead: false, recvBufferSize: 8192 } });
    const client = await peer();
    for (let i = 0; i < 100; i++) {
      await client.send(server.address, Buffer.alloc(1000));
      await nextTurn();
    }
    await nextTurn();
    const { channel } = server;
    channel.setOption('autoRead', true);
    await until(() => channel.stats().received + channel.stats().kernelDrops === 100);
    return [channel.stats(), channel.getOption('recvBufferSize')];
  });
  expect(stats.received).toBeGreaterThan(8);
  expect(stats.received * 1000).toBeLessThanOrEqual(size);
});

test('connections that nobody accepts are closed beyond the backlog', async () => {
  const accepted = await onPortable(async ({ listen, netConnect, readFrom, until }) => {
    const { address, accepted, listener } = await listen({
      options: { autoRead: false, backlog: 1 },
    });
    await netConnect(address);
    await netConnect(address);
    await readFrom(await netConnect(address));
    listener.setOption('autoRead', true);
    return until(() => accepted.length);
  });
  expect(accepted).toBe(2);
});

test('datagrams that are flushed just before a close, or during a connect, are sent', async () => {
  const [texts, outcomes] = await onPortable(async ({ numbers, open, peer }) => {
    const server = await peer();
    const { channel } = await open();
    channel.connect(server.address);
    await channel.writeAndFlush('early');
    const futures = numbers(3).map((text) => channel.writeAndFlush(text));
    channel.close();
    await server.take(4);
    return [server.texts, futures.map(({ isSuccess }) => isSuccess)];
  });
  expect([texts, outcomes]).toEqual([['early', '0', '1', '2'], Array(3).fill(true)]);
});

test("a write that waits is not overwritten by other connections' writes", async () => {
  const areWhole = await onPortable(async ({ pair, readFrom, SMALL_BUFFER }) => {
    const contents = [1, 2, 3].map((byte) => Buffer.alloc(1 << 20, byte));
    const ends = [];
    for (let i = 0; i < 3; i++) ends.push(await pair({ options: SMALL_BUFFER }));
    ends.forEach(({ channel }, i) => channel.writeAndFlush(contents[i]));
    const read = await Promise.all(ends.map(({ peer }) => readFrom(peer, 1 << 20)));
    return read.map((bytes, i) => bytes.equals(contents[i]));
  });
  expect(areWhole).toEqual([true, true, true]);
});

test('a connection that is not reading keeps the process alive', async () => {
  const result = await onPortable(async ({ pair }) => {
    const { listener, peer } = await pair({ options: { autoRead: false } });
    listener.close();
    peer.unref();
    return new Promise((resolve) => setTimeout(resolve, 20, 'alive').unref());
  });
  expect(result).toBe('alive');
});

test('what Node has read ahead comes before the reset that follows it', async () => {
  const result = await onPortable(async ({ pair, sleep }) => {
    const { channel, peer, seen } = await pair();
    channel.setOption('autoRead', false);
    for (const text of ['a', 'b', 'c']) {
      peer.write(text);
      await sleep(5);
    }
    peer.resetAndDestroy();
    await sleep(5);
    await channel.setOption('autoRead', true).closeFuture;
    return [String(seen.bytes), seen.errors.map(({ code }) => code)];
  });
  expect(result).toEqual(['abc', ['ECONNRESET']]);
});

test('a close straight after shutdownOutput fails nothing', async () => {
  const result = await onPortable(async ({ pair, readFrom }) => {
    const { channel, peer, seen } = await pair();
    channel.write('last');
    const shutdown = channel.shutdownOutput();
    channel.close();
    return [String(await readFrom(peer)), shutdown.isSuccess, seen.errors.length];
  });
  expect(result).toEqual(['last', true, 0]);
});

test('a datagram channel is connected in time for the calls that follow', async () => {
  const result = await onPortable(async ({ failureOf, open, peer }) => {
    const server = await peer();
    const { channel } = await open();
    await Promise.all([channel.connect(server.address), channel.disconnect()]);
    const isDisconnected = channel.remoteAddress === undefined;
    channel.connect(server.address);
    const { code } = await failureOf(channel.connect({ host: '::1', port: server.address.port }));
    channel.connect(server.address);
    const sent = channel.writeAndFlush('last');
    channel.close();
    await sent;
    await server.take(1);
    return [isDisconnected, code, server.texts];
  });
  expect(result).toEqual([true, 'EAFNOSUPPORT', ['last']]);
});
