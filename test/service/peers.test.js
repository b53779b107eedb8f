// Messages that a server sends by itself.
const millrace = require('millrace');
const datagrams = require('../support/datagrams');
const { deferred, nextTurn, sleep, until } = require('../support/helpers');
const { netConnect, readFrom } = require('../support/streams');
const { client, LAYERS, lines, manual, serve, TCP, warnings } = require('./support');

const BLOCK = 'x'.repeat(32 * 1024);
const asLines = (chain) => lines(chain).map({ encode: (text) => `${text}\n` });

async function start(layer, fn, options, childOptions) {
  const peers = [];
  const build = (chain) => peers.push(asLines(chain).respond(fn, options));
  const served = await serve(layer, build, childOptions);
  return { served, firstPeer: () => until(() => peers[0]) };
}

describe.each(LAYERS)('over $name', (layer) => {
  test('a server speaks first, from its initializer', async () => {
    const served = await serve(layer, (chain) => {
      const peer = asLines(chain).receive(() => {});
      peer.send('hello');
      peer.end();
    });
    expect(await (await client(served)).ended).toEqual(['hello']);
  });

  test('pushes keep their places among the replies', async () => {
    const fn = manual();
    const { served, firstPeer } = await start(layer, fn);
    const { send, take } = await client(served);
    send('a', 'b', 'c');
    const [a, b, c] = await fn.take(3);
    const peer = await firstPeer();
    expect(a.context.peer).toBe(peer);
    peer.send('push 1');
    c.context.send('c 1');
    b.context.send('b 1');
    a.context.send('a 1');
    expect(await take(1)).toEqual(['a 1']);
    send('d');
    const d = (await fn.take(4))[3];
    d.resolve('D');
    c.resolve('C');
    b.resolve();
    await nextTurn();
    peer.send('push 2');
    a.resolve('A');
    expect(await take(8)).toEqual(['a 1', 'A', 'b 1', 'c 1', 'C', 'push 1', 'D', 'push 2']);
  });
});

test('without order, a push waits for no reply', async () => {
  const fn = manual();
  const { served } = await start(TCP, fn, { ordered: false });
  const { send, take } = await client(served);
  send('a');
  const [call] = await fn.take(1);
  call.context.peer.send('push');
  expect(await take(1)).toEqual(['push']);
  call.resolve();
});

test('send says when the peer is behind, and ready waits until it is not', async () => {
  const { served, firstPeer } = await start(TCP, () => {});
  const socket = await netConnect(served.address);
  const peer = await firstPeer();
  let count = 1;
  while (peer.send(BLOCK)) count++;
  const ready = jest.fn();
  const waited = peer.ready().then(ready);
  await nextTurn();
  expect(ready).not.toHaveBeenCalled();
  const all = readFrom(socket);
  await waited;
  peer.end();
  expect((await all).length).toBe(count * (BLOCK.length + 1));
});

test('calls that await ready() between their sends wait for no push that waits for them', async () => {
  const { served } = await start(TCP, async (name, { peer, send }) => {
    for (let i = 0; i < 4; i++) peer.send(BLOCK);
    for (let i = 0; i < 20; i++) if (!send(BLOCK)) await peer.ready();
    return name;
  });
  const socket = await netConnect(served.address);
  const text = String(await readFrom(socket.end('a\nb\n')));
  const rows = (count) => '.'.repeat(count);
  expect(text.replace(/x+\n/g, '.')).toBe(`${rows(20)}a\n${rows(24)}b\n${rows(4)}`);
});

test('a push that cannot be encoded is a warning, and gets no reply from onError', async () => {
  const fn = (line, { send }) => (send(Symbol()), line);
  const { served } = await start(TCP, fn, { onError: () => 'error' });
  const { send, take } = await client(served);
  send('a');
  await take(1);
  send('b');
  expect(await take(2)).toEqual(['a', 'b']);
  expect(String(warnings.splice(0)[0])).toMatch(/A push to .* could not be sent/);
});

test('a peer that has gone takes nothing, and what waited for it is released', async () => {
  const fn = manual();
  const { served, firstPeer } = await start(TCP, fn);
  (await netConnect(served.address)).write('a\n');
  const [call] = await fn.take(1);
  const peer = await firstPeer();
  const buffers = [0, 1].map(() => peer.channel.alloc.buffer().writeZero(2 ** 17));
  expect(peer.send(buffers[0])).toBe(false);
  const ready = peer.ready();
  peer.channel.abort();
  await expect(ready).rejects.toMatchObject({ code: 'ERR_MILLRACE_CLOSED_CHANNEL' });
  await expect(peer.ready()).rejects.toMatchObject({ code: 'ERR_MILLRACE_CLOSED_CHANNEL' });
  expect([peer.send(buffers[1]), peer.signal.aborted]).toEqual([false, true]);
  expect(buffers.map(({ refCnt }) => refCnt)).toEqual([0, 0]);
  call.resolve();
});

test('pushes behind a call that never settles are bounded by maxPendingBytes', async () => {
  const fn = manual();
  const { served, firstPeer } = await start(TCP, fn, {}, { maxPendingBytes: 2 ** 20 });
  (await netConnect(served.address)).write('a\n');
  const [call] = await fn.take(1);
  const peer = await firstPeer();
  for (let i = 0; i < 33; i++) peer.send(BLOCK);
  expect(peer.channel.closedError.cause.code).toBe('ERR_MILLRACE_TOO_MANY_PENDING_BYTES');
  call.resolve();
});

test('no push of the old chain follows the reply that hands over', async () => {
  const served = await serve(TCP, (chain) =>
    lines(chain).respond((_, { handOver, peer }) => {
      peer.send('too late');
      handOver(millrace.LineBasedFrameDecoder, (next) => next.respond((bytes) => bytes));
      return 'ok;';
    }),
  );
  expect(String(await readFrom((await netConnect(served.address)).end('a\nrest')))).toBe('ok;rest');
});

test("a datagram's context.send goes to its sender", async () => {
  const { channel } = await datagrams.open();
  channel.pipeline.remove(channel.pipeline.last());
  channel.chain().respond((_, { send }) => (send('first'), 'second'));
  const sender = await datagrams.peer();
  sender.socket.send('a', channel.localAddress.port, '127.0.0.1');
  await sender.take(2);
  expect(sender.texts).toEqual(['first', 'second']);
});

describe('idleTimeout', () => {
  const options = { idleTimeout: 200 };

  test.each(LAYERS)('ends a silent peer without a reset, over $name', async (layer) => {
    const { served } = await start(layer, () => {}, options);
    expect(await (await client(served)).ended).toEqual([]);
  });

  test('ends a peer that never begins its TLS handshake', async () => {
    const { served } = await start(LAYERS[2], () => {}, { ...options, onError() {} });
    expect((await readFrom(await netConnect(served.address))).length).toBe(0);
  });

  test('ends a peer that sends a byte at a time', async () => {
    const { served } = await start(TCP, () => {}, options);
    const socket = await netConnect(served.address);
    const timer = setInterval(() => socket.write('a'), 20);
    await readFrom(socket);
    clearInterval(timer);
    expect(served.channels[0].isOutputShutdown).toBe(true);
  });

  test.each([
    ['replies', () => BLOCK],
    [
      'a call that awaits ready()',
      async (_, { peer, send }) => {
        for (;;) if (!send(BLOCK)) await peer.ready();
      },
    ],
  ])('resets a peer that has stopped reading %s', async (_, fn) => {
    const { served, firstPeer } = await start(TCP, fn, {
      ...options,
      concurrency: 1,
      onError() {},
    });
    (await netConnect(served.address)).write('a\n'.repeat(1000));
    const { channel } = await firstPeer();
    await channel.closeFuture;
    expect(channel.closedError.message).toMatch(/idleTimeout, 200 ms/);
  });

  test('spares a slow call, and a peer that keeps sending messages', async () => {
    const gate = deferred();
    const { served } = await start(TCP, (line) => (line === 'slow' ? gate : undefined), options);
    const [slow, chatty] = [await client(served), await client(served)];
    slow.send('slow');
    for (let i = 0; i < 25; i++) await sleep(20, chatty.send('a'));
    expect(served.channels.map(({ isEnding }) => isEnding)).toEqual([false, false]);
    gate.resolve('done');
    expect(await slow.ended).toEqual(['done']);
  });

  test('spares a slow async step, and a body whose source is slow', async () => {
    const channelRead = async (ctx, bytes) => void ctx.fireChannelRead(await sleep(450, bytes));
    async function* body() {
      yield 'first\n';
      yield await sleep(450, 'second\n');
    }
    const served = await serve(TCP, (chain) =>
      chain.add(new millrace.ChunkedWriteHandler()).add({ channelRead }).respond(body, options),
    );
    const { send, ended } = await client(served);
    send('a');
    expect(await ended).toEqual(['first', 'second']);
  });

  test('spares a slow download', async () => {
    const { served } = await start(TCP, () => BLOCK.repeat(400), options);
    const socket = await netConnect(served.address);
    socket.write('a\n');
    let received = 0;
    for (let i = 0; i < 20; i++)
      received += (await sleep(25, await readFrom(socket, 2 ** 19))).length;
    expect(received + (await readFrom(socket)).length).toBe(400 * BLOCK.length + 1);
  });
});
