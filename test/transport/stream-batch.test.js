// Connections that are ready together share their system calls. None may notice the others.
const { AsyncLocalStorage } = require('node:async_hooks');
const { nextTurn, until } = require('../support/helpers');
const { ECHO, listen, netConnect, pattern, pooled, readFrom } = require('../support/streams');
const { nativeOnly } = require('../support/transports');

/** Connections whose peers have all sent their number in one turn, so that one wake-up has them. */
async function readyTogether(count, handlerFor, { childOptions, send } = {}) {
  const channels = [];
  const { address, accepted } = await listen({
    childOptions,
    initializer: (channel) => {
      channel.pipeline.addLast(handlerFor(channels.push(channel) - 1, channels));
    },
  });
  const peers = [];
  while (peers.length < count) {
    peers.push(await netConnect(address));
    await until(() => accepted.length === peers.length);
  }
  peers.forEach((peer, i) => (send ? send(peer, i) : peer.write(String(i))));
  return { peers, channels, seen: accepted.map(({ seen }) => seen) };
}

const texts = (peers, length) =>
  Promise.all(peers.map(async (peer) => String(await readFrom(peer, length))));

// A thread reads the variable when it opens its first socket.
describe.each(['on', 'off'])('with MILLRACE_IO_URING=%s', (setting) => {
  const original = process.env;
  beforeAll(() => (process.env = { ...original, MILLRACE_IO_URING: setting }));
  afterAll(() => (process.env = original));

  test('more connections than one batch holds each get their own bytes back', async () => {
    const message = (i) => pattern(70_000).subarray(i, i + 1 + ((i * 977) % 60_000));
    const send = (peer, i) => peer.write(message(i));
    const { peers } = await readyTogether(150, () => ECHO, { send });
    for (const [i, peer] of peers.entries()) {
      expect((await readFrom(peer, message(i).length)).equals(message(i))).toBe(true);
    }
  });

  test('flushes with more parts than one call takes, or more bytes than a socket, are whole', async () => {
    const bytes = pattern(600 * 400);
    const handler = () => ({
      channelReadComplete(ctx) {
        const composite = ctx.alloc.compositeBuffer();
        for (let at = 0; at < bytes.length; at += 400) {
          composite.addComponent(pooled(bytes.subarray(at, at + 400)));
        }
        ctx.writeAndFlush(composite);
      },
    });
    const childOptions = { sendBufferSize: 4096, writeBufferWaterMark: { low: 1, high: 2 ** 20 } };
    const { peers } = await readyTogether(4, handler, { childOptions });
    for (const peer of peers) expect((await readFrom(peer, bytes.length)).equals(bytes)).toBe(true);
  });

  test('a connection that another pauses gets its bytes when it asks, with no new packet', async () => {
    const { channels, seen } = await readyTogether(2, (i, all) => ({
      channelRead(ctx, message) {
        if (i === 0) all[1].setOption('autoRead', false);
        ctx.fireChannelRead(message);
      },
    }));
    await seen[0].received(1);
    await nextTurn();
    expect(seen[1].length).toBe(0);
    channels[1].read();
    expect(String(await seen[1].received(1))).toBe('1');
  });

  test('a connection that another closes gets none of its bytes, and leaks none', async () => {
    const { seen } = await readyTogether(2, (i, all) => ({
      channelReadComplete: () => all[1].close(),
    }));
    await seen[1].saw('handlerRemoved');
    expect(seen.map(({ length }) => length)).toEqual([1, 0]);
  });

  test.each([
    ['close', (ctx) => ctx.close()],
    ['shutdownOutput', (ctx) => ctx.channel.shutdownOutput()],
    ['deregister', (ctx) => ctx.deregister()],
  ])(
    'what was flushed just before %s is sent, and what was only written waits',
    async (name, end) => {
      const { peers } = await readyTogether(3, () => ({
        channelRead: ECHO.channelRead,
        channelReadComplete(ctx) {
          ctx.flush();
          if (name === 'close') ctx.write('unflushed').addListener(() => {});
          end(ctx);
        },
      }));
      expect(await texts(peers, name === 'deregister' ? 1 : Infinity)).toEqual(['0', '1', '2']);
    },
  );

  nativeOnly('Only epoll reads two sockets before it serves either');
  test("a write's listener can write to another connection and close it", async () => {
    const outcomes = [];
    const { peers } = await readyTogether(2, (i, all) => ({
      channelRead(ctx, message) {
        ctx.write(message).addListener(({ isSuccess }) => {
          outcomes.push(isSuccess);
          if (i > 0) return;
          all[1].writeAndFlush('bye');
          all[1].close();
        });
      },
      channelReadComplete: ECHO.channelReadComplete,
    }));
    expect(await texts([peers[1]])).toEqual(['1bye']);
    expect(outcomes).toEqual([true, true]);
  });

  test('a buffer that was released after its write closes only its own connection', async () => {
    const { peers, seen } = await readyTogether(3, (i) => ({
      channelRead(ctx, message) {
        ctx.write(pooled('>'));
        ctx.write(message);
        if (i === 1) message.release();
      },
      channelReadComplete: ECHO.channelReadComplete,
    }));
    expect(await texts(peers, 2)).toEqual(['>0', '', '>2']);
    await seen[1].saw('channelInactive');
    expect(seen[1].errors.map(({ code }) => code)).toEqual([
      'ERR_MILLRACE_ILLEGAL_REFERENCE_COUNT',
    ]);
  });

  test('a slow handler does not hold the replies before it until the end of the batch', async () => {
    const writes = [];
    const doneBefore = [];
    const { peers } = await readyTogether(4, () => ({
      channelRead(ctx, message) {
        doneBefore.push(writes.filter((write) => write.isDone).length);
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2);
        writes.push(ctx.write(message));
      },
      channelReadComplete: ECHO.channelReadComplete,
    }));
    await texts(peers, 1);
    expect(doneBefore[2]).toBeGreaterThanOrEqual(2);
  });

  test("a write's listener runs in its own connection's async context", async () => {
    const storage = new AsyncLocalStorage();
    const stores = [];
    const { peers } = await readyTogether(3, (i) => {
      storage.enterWith(i);
      return {
        channelRead: (ctx, bytes) =>
          ctx.write(bytes).addListener(() => (stores[i] = storage.getStore())),
        channelReadComplete: ECHO.channelReadComplete,
      };
    });
    await texts(peers, 1);
    storage.disable();
    expect(stores).toEqual([0, 1, 2]);
  });
});
