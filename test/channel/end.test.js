// A graceful end, beside peers of node:net.
const { once } = require('node:events');
const { PassThrough, Readable } = require('node:stream');
const millrace = require('millrace');
const { closing } = require('../support/closing');
const datagrams = require('../support/datagrams');
const { deferred, nextTurn, sleep, thrownBy, until } = require('../support/helpers');
const streams = require('../support/streams');
const { isNative, nativeOnly } = require('../support/transports');
const { client, dial, LAYERS, lines, manual, serve, TCP, warnings } = require('../service/support');

const { ChunkedWriteHandler, EmbeddedChannel, IdleStateHandler, PendingWriteQueue } = millrace;
const { connect, failureOf, listen, netConnect, pair, pattern, readFrom } = streams;
const SOCKET_LAYERS = LAYERS.filter(({ isUnix }) => !isUnix);
const MEGABYTE = pattern(2 ** 20);

const asLines = () => [new millrace.LineBasedFrameDecoder(), new millrace.StringDecoder()];
const cutsOf = async ({ server }) => (await server.stats())[0].cutConnections;
const echo = (line) => `${line}\n`;

describe('channel.reset() with afterFlushed', () => {
  /** Holds writes until `release` is called. */
  function holder() {
    const handler = {
      handlerAdded(ctx) {
        const queue = new PendingWriteQueue(ctx);
        handler.release = () => (queue.removeAndWriteAll(), ctx.flush());
        handler.queue = queue;
      },
      write: (_, message, promise) => void handler.queue.add(message, promise),
    };
    return handler;
  }

  test('lets a handler pass its write on first', async () => {
    const handler = holder();
    const { channel } = await pair({ handlers: [handler] });
    const written = channel.writeAndFlush('last words');
    channel.reset(new Error('gone'), { afterFlushed: true });
    expect(channel.isOpen).toBe(true);
    handler.release();
    await Promise.all([written, channel.closeFuture]);
    expect([channel.sentBytes, channel.closedError.cause.message]).toEqual([10, 'gone']);
  });

  test('gives up on a handler that keeps its write, and the peer gets ECONNRESET', async () => {
    const { channel, peer } = await pair({ handlers: [holder()] });
    const failure = failureOf(channel.writeAndFlush('never'));
    channel.reset(undefined, { afterFlushed: true });
    expect((await once(peer.resume(), 'error'))[0].code).toBe('ECONNRESET');
    expect((await failure).code).toBe('ERR_MILLRACE_CLOSED_CHANNEL');
  });
});

describe('channel.end()', () => {
  test('sends what was never flushed, and closes without a reset although input is unread', async () => {
    const { channel, peer, seen } = await pair({ options: { autoRead: false } });
    peer.write(MEGABYTE);
    channel.write(MEGABYTE);
    const ended = channel.end();
    expect([channel.isEnding, channel.end()]).toEqual([true, ended]);
    expect((await readFrom(peer)).equals(MEGABYTE)).toBe(true);
    peer.end();
    await ended;
    expect([channel.isOpen, peer.errored, seen.length, seen.errors]).toEqual([false, null, 0, []]);
  });

  test('lets a running call and the messages behind it finish, and takes no new one', async () => {
    const gate = deferred();
    const channelRead = jest.fn(
      async (ctx, line) => void ctx.write(echo(await gate.then(() => line))),
    );
    const handlers = [...asLines(), { channelRead }];
    const { channel, peer } = await pair({ options: { maxConcurrency: 1 }, handlers });
    peer.write('a\nb\n');
    await until(() => channelRead.mock.calls.length > 0);
    const ended = channel.end();
    await new Promise((resolve) => peer.write('late\n', resolve));
    gate.resolve();
    expect(String(await readFrom(peer))).toBe('a\nb\n');
    await ended;
  });

  test('from a handler lets the rest of that read be answered', async () => {
    const channelRead = (ctx, line) => void ctx.write(echo(line)).channel.end();
    const { peer } = await pair({ handlers: [...asLines(), { channelRead }] });
    peer.write('a\nb\n');
    expect(String(await readFrom(peer))).toBe('a\nb\n');
  });

  test.each([
    ['returned', (channel) => channel.write('busy').channel.end()],
    ['awaited', (channel) => nextTurn().then(() => channel.write('busy').channel.end())],
  ])('can be %s by an initializer', async (_, initializer) => {
    const { address } = await listen({ initializer });
    expect(String(await readFrom(await netConnect(address)))).toBe('busy');
  });

  test('in an initializer waits for the channel to start', async () => {
    const { address } = await listen({
      initializer: (channel) => void channel.write('busy').channel.end(),
    });
    expect(String(await readFrom(await netConnect(address)))).toBe('busy');
  });

  test('can be awaited in a for await loop, and in a call that it does not wait for', async () => {
    const ends = [];
    const channelRead = (ctx) =>
      ends[ends.push(ctx.channel.end({ waitForReads: false }).then()) - 1];
    const inCall = await pair({ handlers: [...asLines(), { channelRead }] });
    inCall.peer.write('a\n');
    await until(() => ends.length > 0);
    await ends[0];

    const { channel, peer } = await pair({ handlers: asLines() });
    channel.pipeline.remove(channel.pipeline.last());
    peer.write('a\n');
    for await (const line of channel) await channel.write(line).channel.end();
    expect(String(await readFrom(peer))).toBe('a');
  });

  test('that a call awaits gives up after drainTimeout, and says why', async () => {
    const failure = deferred();
    const channelRead = (ctx) => ctx.channel.end().catch(failure.resolve);
    const handlers = [...asLines(), { channelRead }];
    (await pair({ options: { drainTimeout: 30 }, handlers })).peer.write('a\n');
    expect((await failure).message).toMatch(/awaits end\(\)/);
  });

  test('fails if the peer takes nothing, or if a close comes first', async () => {
    const stuck = await pair({ options: { drainTimeout: 30 } });
    stuck.channel.write(Buffer.alloc(2 ** 24));
    expect((await failureOf(stuck.channel.end())).message).toMatch(/drainTimeout, 30 ms/);
    const { channel } = await pair();
    const ended = channel.write('never sent').channel.end();
    channel.abort();
    expect((await failureOf(ended)).code).toBe('ERR_MILLRACE_CLOSED_CHANNEL');
  });

  test('closes a listener, a datagram channel behind its writes, and a closed channel', async () => {
    const { listener } = await listen();
    const [{ channel }, receiver] = [await datagrams.open(), await datagrams.peer()];
    channel.write(new millrace.DatagramPacket('last', receiver.address));
    await Promise.all([listener.end(), channel.end(), receiver.take(1)]);
    expect([listener.isOpen, channel.isOpen, receiver.texts]).toEqual([false, false, ['last']]);
    const closed = new millrace.SocketChannel();
    closed.close();
    await closed.end();
    expect(thrownBy(() => closed.end({ wait: true })).option).toBe('wait');
  });

  test('sends all that a Duplex holds', async () => {
    const { channel, peer } = await pair();
    const duplex = millrace.toDuplex(channel).resume();
    for (let i = 0; i < 3; i++) duplex.write(Buffer.alloc(2 ** 23));
    channel.end();
    expect((await readFrom(peer)).length).toBe(3 * 2 ** 23);
  });

  test("does not wait for the rest of a frame that the program's own pause keeps out", async () => {
    const channelRead = (ctx) => void ctx.pauseReading().write('bye').channel.end();
    const { peer } = await pair({ handlers: [...asLines(), { channelRead }] });
    peer.write('a\nb');
    expect([String(await readFrom(peer)), peer.errored]).toEqual(['bye', null]);
  });

  test('waits for a decoder that has consumed a header, and says that it expects more', async () => {
    const hasHeader = deferred();
    class Decoder extends millrace.ByteToMessageDecoder {
      decode(ctx, input, out) {
        if (this.length === undefined) hasHeader.resolve((this.length = input.readByte()));
        else out.push(input.readString(this.length));
        ctx.expectInput(out.length === 0);
      }
    }
    const channelRead = (ctx, text) => void ctx.write(text);
    const { channel, peer } = await pair({ handlers: [new Decoder(), { channelRead }] });
    peer.write('\x05');
    await hasHeader;
    channel.end();
    await sleep(20);
    peer.write('hello');
    expect(String(await readFrom(peer))).toBe('hello');
  });

  test('waits for the work that a handler declares', () => {
    const handler = {};
    const channel = new EmbeddedChannel(handler);
    const ctx = channel.pipeline.context(handler).beginWork('call').beginWork('write');
    ctx.expectInput(true);
    channel.end();
    for (const finish of [
      () => ctx.endWork('call'),
      () => ctx.expectInput(false),
      () => ctx.endWork('write'),
    ]) {
      channel.runPendingTasks();
      expect(channel.isOpen).toBe(true);
      finish();
    }
    channel.runPendingTasks();
    expect(channel.isOpen).toBe(false);
    expect(thrownBy(() => ctx.endWork('call')).code).toBe('ERR_MILLRACE_ILLEGAL_STATE');
  });

  test.each(LAYERS)("of a client waits for its requests' replies, over $name", async (layer) => {
    const served = await serve(layer, (chain) =>
      lines(chain).respond((line) => sleep(20, echo(line))),
    );
    const requester = lines(await dial(served)).requester();
    const reply = requester.request('a\n');
    await requester.channel.end();
    expect(await reply).toBe('a');
  });
});

describe.each([
  ["a server's close", (served) => served.server.close({ timeout: 30_000 })],
  ['context.close()', (served, context) => context.close()],
  ['channel.end()', (served, context) => context.channel.end()],
])('after %s, a slow reader that sends heartbeats', (_, end) => {
  async function start(childOptions) {
    const called = deferred();
    const fn = (line, context) =>
      line === 'get' ? (called.resolve(context), MEGABYTE) : undefined;
    const served = await serve(TCP, (chain) => lines(chain).respond(fn), childOptions);
    const peer = await netConnect(served.address);
    peer.write('get\n');
    return { served, peer, ended: end(served, await called) };
  }

  test('gets the whole reply', async () => {
    const { served, peer, ended } = await start();
    const chunks = [];
    for (let beat = 0; beat < 3; beat++) {
      await sleep(150);
      peer.write('ping\n');
      chunks.push(await readFrom(peer, 1));
    }
    expect(Buffer.concat([...chunks, await readFrom(peer)]).equals(MEGABYTE)).toBe(true);
    peer.end();
    await ended;
    expect([peer.errored, await cutsOf(served)]).toEqual([null, 0]);
  });

  nativeOnly("node:net cannot read the kernel's send queue");
  test('and then stops reading is reset, and counted', async () => {
    const { served, ended } = await start({ drainTimeout: 50 });
    await Promise.allSettled([ended]);
    await until(async () => (await cutsOf(served)) === 1);
    for (const warning of warnings.splice(0)) expect(warning.cutConnections).toBe(1);
  });
});

describe.each(SOCKET_LAYERS)('over $name', (layer) => {
  test("a server's close waits for a request that has begun, and for no later one", async () => {
    const served = await serve(layer, (chain) => lines(chain).respond(echo));
    const { channel, take, ended } = await client(served);
    channel.writeAndFlush('first\nhel');
    await take(1);
    const closed = served.server.close({ timeout: 30_000 });
    await sleep(150);
    channel.writeAndFlush('lo\nand half');
    expect(await ended).toEqual(['first', 'hello']);
    await closed;
  });

  test('a request that never becomes whole is counted at the deadline', async () => {
    const served = await serve(layer, (chain) => lines(chain).respond(echo));
    const { channel, take } = await client(served);
    channel.writeAndFlush('first\nhel');
    await take(1);
    await served.server.close({ timeout: 30 });
    expect(warnings.splice(0)).toMatchObject([{ cutConnections: 1 }]);
  });

  const DELAYS = {
    'an async write': () => ({
      write: async (ctx, ...write) => void ctx.writeAndFlush(await sleep(50, write[0]), write[1]),
    }),
    'a timer': () => ({
      write: (ctx, ...write) => void setTimeout(() => ctx.writeAndFlush(...write), 50),
    }),
    'a PendingWriteQueue': () => ({
      write(ctx, ...write) {
        (this.queue ??= new PendingWriteQueue(ctx)).add(...write);
        ctx.schedule(50, () => this.queue.removeAndWrite() && ctx.flush());
      },
    }),
  };
  const ENDS = {
    respond: (chain) => chain.respond(echo),
    'an async handler': (chain) =>
      chain.add({
        channelRead: async (ctx, line) => void ctx.writeAndFlush(await sleep(20, echo(line))),
      }),
  };

  describe.each(Object.keys(ENDS))('a client that half-closes gets the reply of %s', (end) => {
    test.each(Object.keys(DELAYS))('that %s delays', async (delay) => {
      const served = await serve(layer, (chain) => ENDS[end](lines(chain).add(DELAYS[delay]())));
      const { channel, send, ended } = await client(served);
      send('hello');
      channel.shutdownOutput();
      expect(await ended).toEqual(['hello']);
    });
  });

  test.each(['abort', 'close'])(
    '%s() in the middle of a body is an error to the peer',
    async (how) => {
      const body = new Readable({ read() {} });
      body.push('start\n');
      const served = await serve(layer, (chain) =>
        lines(chain)
          .add(new ChunkedWriteHandler())
          .respond(() => body),
      );
      const { send, take, ended } = await client(served);
      send('get');
      await take(1);
      served.channels[0][how]();
      expect((await failureOf(ended)).code).toBe('ECONNRESET');
      await until(async () => (await cutsOf(served)) === 1);
    },
  );
});

test("a server's close waits for half a TLS record, and not for a peer that has sent nothing", async () => {
  const layer = LAYERS.find(({ name }) => name === 'TLS');
  const served = await serve(layer, (chain) => lines(chain).respond(echo));
  const [{ channel, send, take, ended }, silent] = [
    await client(served),
    await netConnect(served.address),
  ];
  send('first');
  await take(1);
  const rest = deferred();
  channel.pipeline.addFirst({
    write(ctx, record, promise) {
      ctx.pipeline.remove(this);
      ctx.writeAndFlush(record.readRetainedSlice(3));
      rest.then(() => ctx.writeAndFlush(record, promise));
    },
  });
  send('second');
  const closed = served.server.close({ timeout: 30_000 });
  expect(await readFrom(silent)).toHaveLength(0);
  await sleep(150);
  rest.resolve();
  expect(await ended).toEqual(['first', 'second']);
  await closed;
});

test('a close in the middle of a write resets the connection', async () => {
  const { address, accepted } = await listen();
  const { channel, seen } = await connect(address, { options: { autoRead: false } });
  const server = await until(() => accepted[0]);
  server.channel.writeAndFlush(Buffer.alloc(2 ** 25));
  server.channel.close();
  // A socket of Node's can take a reset behind data for a plain end, but its next write fails.
  if (!isNative) channel.writeAndFlush('probe');
  channel.setOption('autoRead', true);
  await seen.saw('channelInactive');
  expect(seen.errors).toMatchObject([{ code: expect.stringMatching(/^(ECONNRESET|EPIPE)$/) }]);
});

test("a server's deadline resets a connection that is owed a reply", async () => {
  const fn = manual();
  const served = await serve(TCP, (chain) => lines(chain).respond(fn));
  const peer = await netConnect(served.address);
  peer.resume().write('a\n');
  await fn.take(1);
  const [[error]] = await Promise.all([once(peer, 'error'), served.server.close({ timeout: 0 })]);
  expect(error.code).toBe('ECONNRESET');
  expect(warnings.splice(0)).toMatchObject([{ cutConnections: 1, unfinishedCalls: 1 }]);
});

test.each([
  ['a for await loop', (channel) => Readable.from(channel).toArray()],
  ['a Duplex', (channel) => millrace.toDuplex(channel).toArray()],
  [
    'pipeTo',
    async (channel) => {
      const target = new PassThrough();
      return (await Promise.all([target.toArray(), millrace.pipeTo(channel, target)]))[0];
    },
  ],
])('the end of the input reaches %s behind the messages of an async step', async (_, collect) => {
  const channelRead = async (ctx, line) => void ctx.fireChannelRead(await sleep(20, line));
  const handlers = [...asLines(), { channelRead }];
  const { channel, peer } = await pair({ options: { allowHalfOpen: true }, handlers });
  channel.pipeline.remove(channel.pipeline.last());
  peer.end('a\nb\n');
  expect((await collect(channel)).join('')).toBe('ab');
});

describe.each(['allIdleTime', 'readerIdleTime'])('%s', (option) => {
  async function start(fn, options) {
    const events = [];
    const served = await serve(TCP, (chain) =>
      lines(chain.add(new IdleStateHandler({ [option]: 40 })))
        .add({ userEventTriggered: (ctx, event) => events.push(event) })
        .respond(fn, options),
    );
    (await netConnect(served.address)).write('get\n'.repeat(1000));
    const channel = await until(() => served.channels[0]?.isReadingPaused && served.channels[0]);
    closing({ close: () => channel.abort() });
    return events;
  }

  test('counts a pause that the peer causes by not reading', async () => {
    const events = await start(() => MEGABYTE);
    await until(() => events.length > 0);
  });

  test('does not count a pause for a slow call', async () => {
    const gate = deferred();
    const events = await start(() => gate, { concurrency: 1 });
    await sleep(150);
    expect(events).toEqual([]);
    gate.resolve();
    await nextTurn();
  });
});
