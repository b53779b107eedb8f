// A socket that keeps waking the thread alone is watched by Node's loop itself, which saves a system
// call for each message. Nothing else about it may change.
const { AsyncLocalStorage } = require('node:async_hooks');
const { once } = require('node:events');
const net = require('node:net');
const datagrams = require('../support/datagrams');
const { deferred, inChild, until } = require('../support/helpers');
const streams = require('../support/streams');
const { watchersOf } = require('../support/watchers');
const { nativeOnlyFile } = require('../support/transports');

nativeOnlyFile('It is about the epoll set');

const { ECHO, expectIdle, listen, netConnect, netListen, pair, pattern, readFrom } = streams;

async function roundTrips(peer, count) {
  for (let i = 0; i < count; i++) {
    peer.write('ping');
    expect(String(await readFrom(peer, 4))).toBe('ping');
  }
}

/** An echoing connection that Node's loop watches. */
async function chattyPair({ handlers = [], ...config } = {}) {
  const connection = await pair({ ...config, handlers: [...handlers, ECHO] });
  await roundTrips(connection.peer, 4);
  expect(await watchersOf(connection.channel)).toEqual(['node']);
  return connection;
}

/** Both ends of a connection of Node's own. */
async function nodePair() {
  const server = await netListen();
  return [await netConnect(server.address), (await until(() => server.peers[0])).resume()];
}

/** `count` echoing connections, of which Node's loop watches the first `chatty`. */
async function crowd(count, chatty, handlerFor = () => ({})) {
  const channels = [];
  const { address } = await listen({
    initializer: (channel) =>
      channel.pipeline.addLast(handlerFor(channels.push(channel) - 1), ECHO),
  });
  const peers = [];
  while (peers.length < count) {
    peers.push(await netConnect(address));
    await roundTrips(peers.at(-1), peers.length <= chatty ? 4 : 1);
  }
  const expected = channels.map((_, i) => (i < chatty ? 'node' : 'ours'));
  expect(await watchersOf(...channels)).toEqual(expected);
  return { channels, peers };
}

test('a short connection stays in our set, and a longer one moves', async () => {
  const { channel, peer } = await pair({ handlers: [ECHO] });
  await roundTrips(peer, 3);
  expect(await watchersOf(channel)).toEqual(['ours']);
  await roundTrips(peer, 1);
  expect(await watchersOf(channel)).toEqual(['node']);
  await roundTrips(peer, 3);
  await expectIdle();
});

test('a reset is reported as ECONNRESET', async () => {
  const { peer, seen } = await chattyPair();
  peer.resetAndDestroy();
  await seen.saw('channelInactive');
  expect(seen.errors.map(({ code }) => code)).toEqual(['ECONNRESET']);
});

test('the end of the input is seen once, and a half-open channel then rests', async () => {
  const { channel, peer, seen } = await chattyPair({ options: { allowHalfOpen: true } });
  peer.end();
  await seen.saw('userEventTriggered');
  await expectIdle();
  expect(await watchersOf(channel)).toEqual([]);
  await channel.writeAndFlush('bye');
  expect(String(await readFrom(peer, 3))).toBe('bye');
  expect(seen.userEvents).toHaveLength(1);
});

test('a datagram channel reports each refusal, does not spin, and goes on receiving', async () => {
  const server = await datagrams.refusingPeer();
  const client = await datagrams.open({ connect: server.address });
  for (let refusals = 1; refusals <= 8; refusals++) {
    await client.channel.writeAndFlush('anyone?');
    await until(() => client.errors.length === refusals);
  }
  expect(client.errors.map(({ code }) => code)).toEqual(Array(8).fill('ECONNREFUSED'));
  expect(await watchersOf(client.channel)).toEqual(['node']);
  await expectIdle();
  server.accept();
  await server.send(client.address, 'here');
  await client.take(1);
  expect(client.texts).toEqual(['here']);
});

test('a paused channel rests, and later reads all that came before the end', async () => {
  const { channel, peer, seen } = await chattyPair();
  channel.pipeline.remove(ECHO);
  channel.setOption('autoRead', false);
  peer.end(pattern(30_000));
  await expectIdle();
  expect([seen.length, await watchersOf(channel)]).toEqual([0, []]);
  channel.setOption('autoRead', true);
  await seen.saw('channelInactive');
  expect(seen.bytes.equals(pattern(30_000))).toBe(true);
});

test('a channel that waits for room is in our set until it has been chatty again', async () => {
  const { channel, peer } = await chattyPair({ options: streams.SMALL_BUFFER });
  const bytes = pattern(2 ** 20);
  const written = channel.writeAndFlush(bytes);
  expect(await watchersOf(channel)).toEqual(['ours']);
  expect((await readFrom(peer, bytes.length)).equals(bytes)).toBe(true);
  await written;
  await roundTrips(peer, 5);
  expect(await watchersOf(channel)).toEqual(['node']);
});

test('sockets that keep being ready together all go back to our set, and are one batch', async () => {
  const log = [];
  const { channels, peers } = await crowd(5, 4, () => ({
    channelRead(ctx, message) {
      log.push('read');
      queueMicrotask(() => log.push('microtask'));
      ctx.fireChannelRead(message);
    },
  }));
  const together = (count) => Promise.all(peers.map((peer) => roundTrips(peer, count)));
  await together(2);
  expect(await watchersOf(...channels)).toEqual(['node', 'node', 'node', 'node', 'ours']);
  await together(3);
  expect(await watchersOf(...channels)).toEqual(Array(5).fill('ours'));
  log.length = 0;
  await together(1);
  expect(log).toEqual([...Array(5).fill('read'), ...Array(5).fill('microtask')]);

  await roundTrips(peers[4], 5);
  expect(await watchersOf(...channels)).toEqual(['ours', 'ours', 'ours', 'ours', 'node']);
});

test("wherever a socket is watched, it is served among Node's own in the order of arrival", async () => {
  const log = [];
  const { peers } = await crowd(2, 1, (i) => ({
    channelRead(ctx, message) {
      log.push(i === 0 ? 'direct' : 'set');
      ctx.fireChannelRead(message);
    },
  }));
  const [client, accepted] = await nodePair();
  accepted.on('data', () => log.push('node'));
  const senders = { direct: peers[0], set: peers[1], node: client };
  for (const order of [
    ['set', 'direct', 'node'],
    ['node', 'direct', 'set'],
  ]) {
    // The kernel keeps what was ready last at the front, until it is polled again.
    await expectIdle();
    log.length = 0;
    for (const name of order) senders[name].write('x');
    await until(() => log.length === 3);
    expect(log).toEqual(order);
  }
});

test('a socket that is closed earlier in the turn in which it is ready hears nothing', async () => {
  const { channel, peer, seen } = await chattyPair();
  channel.pipeline.remove(ECHO);
  const [client, accepted] = await nodePair();
  const { fd } = channel.socket;
  const opened = deferred();
  accepted.once('data', () => {
    channel.close();
    opened.resolve(datagrams.open());
  });
  await expectIdle();
  client.write('now');
  peer.write('late');
  const successor = await opened;
  await seen.saw('channelInactive');
  expect(successor.channel.socket.fd).toBe(fd);
  expect(await watchersOf(successor.channel)).toEqual(['ours']);
  expect([seen.messages, seen.errors]).toEqual([[], []]);
});

test.each([4, 5])('a handler may close the last socket at its wake-up %i', async (last) => {
  let reads = 0;
  const closer = {
    channelRead(ctx, packet) {
      ctx.fireChannelRead(packet);
      if (++reads === last) ctx.close();
    },
  };
  const sender = await datagrams.peer();
  const first = await datagrams.open({ handlers: [closer] });
  for (let sent = 1; sent <= last; sent++) {
    expect(await watchersOf(first.channel)).toEqual([sent < 5 ? 'ours' : 'node']);
    await sender.send(first.address, 'x');
    await first.take(sent);
  }
  expect(first.channel.isOpen).toBe(false);
  const second = await datagrams.open();
  expect(await watchersOf(second.channel)).toEqual(['ours']);
});

test('a listener moves too, and its port is free once it is closed', async () => {
  const { listener, address, accepted } = await listen();
  for (let count = 1; count <= 5; count++) {
    await netConnect(address);
    await until(() => accepted.length === count);
  }
  expect(await watchersOf(listener)).toEqual(['node']);
  await listener.close();
  const [error] = await once(net.connect(address), 'error');
  expect(error.code).toBe('ECONNREFUSED');
});

test('events run in the context of the channel, and before the timers and immediates of their turn', async () => {
  const storage = new AsyncLocalStorage();
  const log = [];
  const handler = {
    channelRead(ctx, message) {
      log.push(storage.getStore());
      setTimeout(() => log.push('timer'));
      setImmediate(() => log.push('immediate'));
      // The timer is due when the loop goes on.
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3);
      ctx.fireChannelRead(message);
    },
  };
  const { channel, peer } = await storage.run('mine', () => pair({ handlers: [handler, ECHO] }));
  for (let trips = 1; trips <= 6; trips++) {
    await roundTrips(peer, 1);
    await until(() => log.length === 3 * trips);
  }
  expect(log).toEqual(Array(6).fill(['mine', 'immediate', 'timer']).flat());
  expect(await watchersOf(channel)).toEqual(['node']);
});

test.each([
  ['keeps the process alive', 'ref', 'alive'],
  ['lets the process end once it is unreferenced', 'unref', 'ended'],
])('a socket that has moved %s', async (_, argument, expected) => {
  const main = async (millrace, method) => {
    const channel = await require('./test/support/watchers').movedChannel();
    channel[method]();
    return new Promise((resolve) => {
      process.once('beforeExit', () => resolve('ended'));
      setTimeout(() => resolve('alive'), 300).unref();
    }).finally(() => channel.close());
  };
  expect(await inChild(main, { argument })).toBe(expected);
});

test('workers that end with such sockets leave the process whole, and no descriptor', async () => {
  const leaked = await inChild(async () => {
    const { once } = require('node:events');
    const { Worker } = require('node:worker_threads');
    const work = async () => {
      for (let i = 0; i < 5; i++) await require('./test/support/watchers').movedChannel();
      require('node:worker_threads').parentPort.postMessage('moved');
    };
    const counts = [];
    for (let round = 0; round < 6; round++) {
      const worker = new Worker(`(${work})()`, { eval: true });
      await once(worker, 'message');
      await worker.terminate();
      counts.push(require('node:fs').readdirSync('/proc/self/fd').length);
    }
    return counts.at(-1) - counts[0];
  });
  expect(leaked).toBe(0);
});
