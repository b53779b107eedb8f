const { once } = require('node:events');
const { join } = require('node:path');
const millrace = require('millrace');
const { closing } = require('../support/closing');
const { numbers } = require('../support/datagrams');
const { pooled } = require('../support/decoding');
const { inChild, nextTurn, thrownBy, until } = require('../support/helpers');
const { stalled } = require('../support/stream-peers');
const { LOOPBACK, netConnect, readFrom, SMALL_BUFFER } = require('../support/streams');
const { client, dial, frames, LAYERS, lines, manual, serve, TCP, warnings } = require('./support');

const { bindTcp, DatagramChannel, EmbeddedChannel, ServerClosingEvent } = millrace;

describe('on an EmbeddedChannel', () => {
  let channel;
  beforeEach(() => (channel = new EmbeddedChannel()));
  afterEach(() => channel.finishAndReleaseAll());

  test('handlers added before and between the steps work as ever', () => {
    const adding = (text) => ({
      channelRead: (ctx, message) => void ctx.fireChannelRead(message + text),
      write: (ctx, message, promise) => void ctx.write(message + text, promise),
    });
    channel.pipeline.addLast(adding('a'));
    const chain = channel
      .chain()
      .map({ decode: (text) => `${text}D`, encode: (text) => `${text}E` });
    channel.pipeline.addLast(adding('b'));
    chain.respond((text) => `${text}|`);
    channel.writeInbound('>');
    expect(channel.readOutbound()).toBe('>aDb|bEa');
  });

  test.each([
    ['something else', (bytes) => bytes.copy(1, 2)],
    ['a slice', (bytes) => bytes.slice(1, 2)],
    ['a retained slice', (bytes) => bytes.retainedSlice(1, 2)],
    ['its input', (bytes) => bytes.skipBytes(1)],
    ['its input, retained', (bytes) => bytes.skipBytes(1).retain()],
  ])('map leaves one reference when a function returns %s', (_, convert) => {
    channel.chain().map({ decode: convert, encode: convert });
    channel.writeInbound(pooled('abc'));
    channel.writeOutbound(pooled('abc'));
    for (const result of [channel.readInbound(), channel.readOutbound()]) {
      expect([result.toString(), result.release()]).toEqual(['bc', true]);
    }
  });

  test('map refuses a function that is async, and releases its input', () => {
    channel.chain().map({ decode: async () => 1, encode: async () => 1 });
    expect(() => channel.writeInbound(pooled('a'))).toThrow('decode() of a map must not be async');
    expect(() => channel.writeOutbound(pooled('a'))).toThrow('encode() of a map must not be async');
  });

  test.each([
    ['the end of the input', () => channel.endInbound()],
    [
      "a server's close",
      () => channel.pipeline.fireUserEventTriggered(ServerClosingEvent.INSTANCE),
    ],
  ])('%s waits for the answers', async (_, end) => {
    const fn = manual();
    channel.chain().respond(fn, { concurrency: 1 });
    channel.writeInbound('a', 'b');
    end();
    for (const i of [0, 1]) {
      expect(channel.isOpen).toBe(true);
      (await fn.take(i + 1))[i].resolve(i);
    }
    await channel.closeFuture;
    expect([channel.readOutbound(), channel.readOutbound()]).toEqual([0, 1]);
  });

  test('an onError that throws is a warning, and ends the stream', () => {
    const fail = (message) => () => {
      throw new Error(message);
    };
    channel.chain().respond(fail('first'), { onError: fail('second') });
    channel.writeInbound(pooled('a'));
    expect(channel.isOpen).toBe(false);
    expect(warnings.splice(0)).toMatchObject([
      { code: 'MILLRACE_HANDLER_FAILED', cause: { message: 'second' } },
    ]);
  });

  test("the function's own ECONNRESET is an error, since it is another connection's", () => {
    const onError = ({ code }) => code;
    channel.chain().receive(
      () => {
        throw Object.assign(new Error('the database left'), { code: 'ECONNRESET' });
      },
      { onError },
    );
    channel.writeInbound('a');
    expect(channel.readOutbound()).toBe('ECONNRESET');
  });

  test('shutting the output down aborts the signal, and reading goes on', () => {
    const signals = [];
    channel.chain().respond((message, { signal }) => (signals.push(signal), message));
    channel.writeInbound('a');
    channel.shutdownOutput();
    channel.writeInbound(pooled('b'));
    expect(signals.map(({ aborted }) => aborted)).toEqual([true, true]);
  });

  test('messages that a handler holds wait in order, ahead of errors and the end', () => {
    const seen = [];
    let context;
    channel.pipeline.addLast({
      handlerAdded: (ctx) => (context = ctx.holdMessages()),
      channelRead: (ctx, message) => void seen.push(message),
      exceptionCaught: (ctx, { message }) => void seen.push(message),
    });
    channel.writeInbound('a', 'b');
    channel.pipeline.fireExceptionCaught(new Error('c'));
    channel.endInbound();
    expect([seen, channel.isReadingPaused, channel.isOpen]).toEqual([[], true, true]);
    context.resumeMessages();
    expect([seen, channel.isOpen]).toEqual([['a', 'b', 'c'], false]);
  });

  test('a wrong argument throws at once, and names itself', () => {
    const fn = () => {};
    const datagrams = closing(new DatagramChannel());
    for (const [option, step] of [
      ['decod', () => channel.chain().map({ decod: fn })],
      ['concurrency', () => channel.chain().respond(fn, { concurrency: 0 })],
      ['onError', () => channel.chain().receive(fn, { onError: true })],
      ['key', () => channel.chain().requester({ key: { ofRequest: fn } })],
      ['key', () => datagrams.chain().requester()],
      ['ordered', () => datagrams.chain().respond(fn, { ordered: true })],
    ]) {
      expect(thrownBy(step)).toMatchObject({ code: 'ERR_MILLRACE_INVALID_OPTION', option });
    }
    expect(() => channel.chain().respond()).toThrow('fn must be a function');
    expect(channel.pipeline.names).toEqual([]);
    const chain = channel.chain();
    chain.receive(fn);
    expect(() => chain.add({})).toThrow('The chain has ended');
  });
});

test('a close that runs out of time counts the calls and the messages that waited', async () => {
  const fn = manual();
  const served = await serve(TCP, (chain) => frames(chain).respond(fn, { concurrency: 2 }));
  (await client(served)).send(...numbers(10));
  await fn.take(2);
  await served.server.close({ timeout: 20 });
  expect(warnings.splice(0)).toMatchObject([
    { code: 'MILLRACE_SERVER_LOSS', unfinishedCalls: 2, undeliveredMessages: 8, cutConnections: 1 },
  ]);
  for (const call of fn.calls) call.resolve(call.message);
});

test('a request that has reached the kernel when the server closes is answered', async () => {
  const served = await serve(TCP, (chain) => chain.respond(async (bytes) => bytes));
  const { channel } = await dial(served, { autoRead: false });
  channel.writeAndFlush('last\n');
  await served.server.close();
  channel.setOption('autoRead', true);
  const { value } = await channel[Symbol.asyncIterator]().next();
  expect([value.toString(), value.release()]).toEqual(['last\n', true]);
});

test('a peer that never reads its last replies is left after drainTimeout', async () => {
  const fn = (bytes, { close }) => (close(), Buffer.alloc(8 << 20));
  const served = await serve(TCP, (chain) => chain.respond(fn), {
    ...SMALL_BUFFER,
    drainTimeout: 20,
  });
  (await netConnect(served.address)).write('a');
  const [accepted] = await until(() => served.channels.length > 0 && served.channels);
  await accepted.closeFuture;
  await nextTurn();
});

test('a peer that leaves during a TLS handshake is no warning', async () => {
  const served = await serve(
    LAYERS.find(({ name }) => name === 'TLS'),
    (chain) => chain.respond(() => {}),
  );
  const socket = await netConnect(served.address);
  await once(socket.end(Buffer.of(22, 3, 1)).resume(), 'close');
  await until(() => served.channels[0].pipeline.names.length === 0);
});

test('with autoRead off, respond reads only when it is asked to', async () => {
  const served = await serve(TCP, (chain) => chain.respond((bytes) => bytes), { autoRead: false });
  const { send, got, take } = await client(served);
  await send('a');
  await stalled(() => served.channels.length);
  expect(got).toEqual([]);
  served.channels[0].read();
  expect(await take(1)).toEqual(['a']);
});

test('receive goes on reading while its own writes wait', async () => {
  const served = await serve(TCP, (chain) => chain.respond((bytes) => bytes), SMALL_BUFFER);
  const chain = await dial(served, SMALL_BUFFER);
  let length = 0;
  chain.receive((bytes) => void (length += bytes.readableBytes));
  await chain.channel.writeAndFlush(Buffer.alloc(16 << 20));
  await until(() => length === 16 << 20);
});

test('a PROXY header passes the decoders, and reaches the function first', async () => {
  const served = await serve(TCP, (chain) => {
    let source;
    lines(chain.add(new millrace.HAProxyMessageDecoder())).respond(
      async (message) => {
        if (typeof message === 'string') return `${source} ${message}\n`;
        source = message.sourceAddress;
      },
      { concurrency: 1 },
    );
  });
  const socket = await netConnect(served.address);
  socket.end('PROXY TCP4 192.0.2.7 192.0.2.1 51000 25\r\na\nb\n');
  expect(String(await readFrom(socket))).toBe('192.0.2.7 a\n192.0.2.7 b\n');
});

test('a worker thread has chains although its module does not load the package', async () => {
  const initializer = join(__dirname, 'fixtures/echo.js');
  const server = closing(await bindTcp({ ...LOOPBACK, threads: 1, initializer }));
  const socket = await netConnect(server.address);
  expect(String(await readFrom(socket.end('hello')))).toBe('hello');
});

describe('memory stays flat', () => {
  /** Returns the figures when the server has stopped reading, and how many bytes came back then. */
  async function pipeline(
    { bindTcp, FixedLengthFrameDecoder, PooledByteBufAllocator },
    hasSlowFirst,
  ) {
    const { once } = require('node:events');
    const { setTimeout: sleep } = require('node:timers/promises');
    const requests = Buffer.alloc(1_000_000 * 32);
    const memory = () => {
      globalThis.gc();
      return process.memoryUsage().heapUsed + PooledByteBufAllocator.DEFAULT.metrics().usedBytes;
    };
    let calls = 0;
    let finishFirst;
    const first = new Promise((resolve) => (finishFirst = resolve));
    const fn = async (frame) => {
      if (calls++ === 0 && hasSlowFirst) await first;
      return frame;
    };
    const server = await bindTcp({
      host: '127.0.0.1',
      initializer: (channel) =>
        channel
          .chain()
          .add(new FixedLengthFrameDecoder({ frameLength: 32 }))
          .respond(fn),
    });
    const before = memory();
    let received = 0;
    const socket = require('node:net').connect(server.address.port, '127.0.0.1').end(requests);
    const read = () => socket.on('data', ({ length }) => (received += length));
    if (hasSlowFirst) read();
    for (let last = -1; calls === 0 || calls !== last; await sleep(100)) last = calls;
    const stopped = { calls, growth: memory() - before };
    finishFirst();
    if (!hasSlowFirst) read();
    await once(socket, 'end');
    await server.close();
    return { ...stopped, replies: received / 32 };
  }

  test.each([
    ['for a peer that pipelines a million requests and does not read', false, 500_000],
    ['for one slow request ahead of a million fast ones', true, 1024],
  ])('%s', async (_, argument, mostCalls) => {
    const { calls, growth, replies } = await inChild(pipeline, {
      argument,
      flags: ['--expose-gc'],
    });
    expect(calls).toBeLessThanOrEqual(mostCalls);
    expect(growth).toBeLessThan(4 << 20);
    expect(replies).toBe(1_000_000);
  });
});
