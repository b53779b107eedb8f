// The kernel resets a closed socket that has input or gets some, and drops what it has not sent.
const { once } = require('node:events');
const { bindTcp, TlsHandler } = require('millrace');
const { deferred, inChild, until } = require('../../support/helpers');
const { stalled } = require('../../support/stream-peers');
const { certs, dial, established, nodeDial, nodeServe, serve } = require('./support');

/** More than a peer that does not read takes in, and less than the kernel takes from the sender. */
const SIZE = 500_000;
const HANDSHAKE = 'TlsHandshakeCompletionEvent';

/** How many bytes a socket of Node's gives from now until it ends or fails. */
function countAll(socket) {
  let count = 0;
  socket.on('data', (chunk) => (count += chunk.length)).resume();
  return new Promise((resolve) => {
    for (const event of ['end', 'close']) socket.on(event, () => resolve(count));
  });
}

/** Writes and closes, and waits until nothing but the peer can delay the close. */
async function sendAndClose({ channel }) {
  await channel.writeAndFlush(Buffer.alloc(SIZE));
  const closed = channel.close();
  await stalled(() => 1);
  return { closed };
}

describe('close() loses nothing', () => {
  test('to session tickets that are unread', async () => {
    const { port, accepted } = await nodeServe();
    const client = await dial(port, { ca: certs.ca }, { options: { autoRead: false } });
    const peer = await accepted;
    const { closed } = await sendAndClose(client);
    expect(await countAll(peer)).toBe(SIZE);
    await closed;
    await client.removed;
    expect([client.log, client.errors]).toEqual([[HANDSHAKE, 'inactive'], []]);
  });

  test.each([1, 2])('to session tickets that come later, with %i layers', async (layers) => {
    const inner = (options) => (layers === 2 ? [new TlsHandler(options)] : []);
    const { port, accepted } = await serve({}, inner({ isServer: true, ...certs.server }));
    const handlers = inner({ ca: certs.ca });
    const client = await dial(port, { ca: certs.ca }, { handlers });
    const server = await accepted;
    // The server stops before it has read the client's last flight.
    (handlers[0] ?? client.tls).handshakeFuture.addListener(() => server.channel.deregister());
    const { closed } = await sendAndClose(client);
    server.channel.register();
    await Promise.all([closed, server.removed]);
    expect([server.text().length, server.errors, client.errors]).toEqual([SIZE, [], []]);
  });

  test.each(['TLSv1.2', 'TLSv1.3'])('to a close_notify that is unread in %s', async (version) => {
    const seen = await established({
      options: { maxVersion: version },
      childOptions: { autoRead: false },
    });
    // Uses up a read that the handshake may have left.
    seen.peer.write('question');
    seen.channel.read();
    await until(() => seen.text());
    await once(seen.peer.end(), 'finish');
    await sendAndClose(seen);
    expect(await countAll(seen.peer)).toBe(SIZE);
  });

  test('if the thread is busy for longer than it lingers', async () => {
    const seen = await established({ childOptions: { autoRead: false } });
    await seen.channel.writeAndFlush(Buffer.alloc(SIZE));
    const busy = {
      close(ctx, promise) {
        ctx.close(promise);
        seen.peer.write('late');
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300);
      },
    };
    await seen.channel.pipeline.addFirst(busy).close();
    expect(await countAll(seen.peer)).toBe(SIZE);
  });

  test('to input that waits while an async handler is at its limit', async () => {
    const started = deferred();
    const stuck = { channelRead: (ctx, data) => (data.release(), started.resolve(), deferred()) };
    const seen = await established({ handlers: [stuck], childOptions: { maxConcurrency: 1 } });
    seen.peer.write('first');
    await started;
    await new Promise((resolve) => seen.peer.write('second', resolve));
    await sendAndClose(seen);
    expect(await countAll(seen.peer)).toBe(SIZE);
  });
});

describe('close() ends quietly, with no closeTimeout,', () => {
  const options = () => ({ ca: certs.ca, closeTimeout: 0 });

  test.each(['TLSv1.2', 'TLSv1.3'])('if a peer keeps its half open in %s', async (maxVersion) => {
    const { port, accepted } = await nodeServe({ maxVersion, allowHalfOpen: true });
    const client = await dial(port, options());
    await client.channel.writeAndFlush('all');
    const [count] = await Promise.all([accepted.then(countAll), client.channel.close()]);
    await client.removed;
    expect([count, client.log, client.errors]).toEqual([3, [HANDSHAKE, 'inactive'], []]);
  });

  test('if the peer answers with a reset', async () => {
    const seen = await established({ options: { closeTimeout: 0 } });
    const loop = seen.channel[Symbol.asyncIterator]().next();
    seen.peer.resume().on('end', () => seen.raw.resetAndDestroy());
    await seen.channel.close();
    await seen.removed;
    expect([(await loop).done, seen.log, seen.errors]).toEqual([true, [HANDSHAKE, 'inactive'], []]);
  });

  test('if the peer has left unnoticed', async () => {
    const { port, accepted } = await nodeServe();
    const client = await dial(port, options(), { options: { autoRead: false } });
    const peer = await accepted;
    await stalled(() => 1);
    await once(peer.destroy(), 'close');
    await client.channel.close();
    await client.removed;
    expect([client.log, client.errors]).toEqual([[HANDSHAKE, 'inactive'], []]);
  });
});

test('a peer that sends close_notify and resets is no error', async () => {
  const seen = await established({ childOptions: { autoRead: false } });
  await once(seen.peer.end(), 'finish');
  await once(seen.raw.resetAndDestroy(), 'close');
  seen.channel.setOption('autoRead', true);
  await seen.removed;
  expect([seen.log, seen.errors]).toEqual([[HANDSHAKE, 'TlsCloseCompletionEvent', 'inactive'], []]);
});

test('a shutdownOutput() that close() follows succeeds', async () => {
  const { channel, peer } = await established();
  channel.write('all');
  const [count] = await Promise.all([countAll(peer), channel.shutdownOutput(), channel.close()]);
  expect(count).toBe(3);
});

test('close() during the handshake fails the writes that wait for it', async () => {
  const { channel } = await dial((await nodeServe()).port, { ca: certs.ca });
  const written = channel.writeAndFlush('early');
  channel.close();
  expect(channel.isOpen).toBe(false);
  await expect(written).rejects.toHaveProperty('code', 'ERR_MILLRACE_CLOSED_CHANNEL');
});

test('an unreferenced channel keeps the process alive for a flushed write, and for its close', async () => {
  const { port, accepted } = await nodeServe({ allowHalfOpen: true });
  const received = accepted.then(countAll);
  const main = async ({ Bootstrap, TlsHandler }, port) => {
    const tls = new TlsHandler({ rejectUnauthorized: false, handshakeTimeout: 0 });
    const bootstrap = new Bootstrap({ initializer: ({ pipeline }) => pipeline.addLast(tls) });
    const channel = await bootstrap.connect({ host: '127.0.0.1', port });
    await channel.unref().writeAndFlush('abc');
    await channel.close();
    return 'done';
  };
  expect(await inChild(main, { argument: port })).toBe('done');
  expect(await received).toBe(3);
});

test('once its writes are sent, an unreferenced channel lets the process end', async () => {
  const { port } = await nodeServe();
  const main = async ({ Bootstrap, TlsHandler }, port) => {
    const tls = new TlsHandler({ rejectUnauthorized: false });
    const bootstrap = new Bootstrap({ initializer: ({ pipeline }) => pipeline.addLast(tls) });
    const channel = await bootstrap.connect({ host: '127.0.0.1', port });
    await channel.unref().writeAndFlush('abc');
    return channel.isOpen;
  };
  expect(await inChild(main, { argument: port })).toBe(true);
});

test("at a server's deadline, the handlers' last writes are sent", async () => {
  const tls = new TlsHandler({ isServer: true, ...certs.server });
  const secured = deferred();
  const farewell = {
    handlerAdded: () => secured.resolve(tls.handshakeFuture),
    close(ctx, promise) {
      for (const word of ['one', 'two', 'three']) ctx.writeAndFlush(word);
      ctx.close(promise);
    },
  };
  const initializer = ({ pipeline }) => pipeline.addLast(tls, farewell);
  const server = await bindTcp({ host: '127.0.0.1', initializer });
  const received = countAll(nodeDial(server.address.port));
  await secured;
  await server.close({ timeout: 0 });
  expect(await received).toBe('onetwothree'.length);
});
