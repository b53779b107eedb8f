// What is left to send when a peer finishes, on a channel without allowHalfOpen.
const { once } = require('node:events');
const tls = require('node:tls');
const millrace = require('millrace');
const { makeCertificates } = require('../support/certificates');
const { deferred, nextTurn, sleep, until } = require('../support/helpers');
const { listen, nodeConnect, owned, readAll } = require('../support/stream-peers');
const { failureOf, pair, pattern, readFrom, SMALL_BUFFER } = require('../support/streams');
const { Wire } = require('./node-side');

const { LineBasedFrameDecoder, Lz4FrameDecoder, Lz4FrameEncoder, StringDecoder } = millrace;

let certificates;
beforeAll(async () => {
  certificates = await makeCertificates();
});

const STACKS = [
  ['plain', {}],
  ['compression', { compression: 'lz4' }],
  ['TLS', { isSecure: true }],
  ["TLS by Node's engine", { isSecure: true, engine: 'node' }],
  ['TLS and compression', { isSecure: true, compression: 'lz4' }],
];

/** A paused client has sent `request` and finished. `serve` has been given the server's channel. */
async function halfClosed(stack, request, serve, options) {
  const { isSecure, engine, compression } = stack;
  const { port, accepted } = await listen((channel) => {
    const { pipeline } = channel;
    if (isSecure) {
      // The time for a close must not limit this.
      const settings = { isServer: true, engine, closeTimeout: 1, ...certificates.server };
      pipeline.addLast(new millrace.TlsHandler(settings));
    }
    if (compression) pipeline.addLast(new Lz4FrameDecoder(), new Lz4FrameEncoder());
    pipeline.addLast(new LineBasedFrameDecoder(), new StringDecoder());
    serve(channel);
    return { channel };
  }, options);
  let peer = nodeConnect(port, { allowHalfOpen: true });
  if (isSecure) {
    peer = owned(tls.connect({ socket: peer, ca: certificates.ca, servername: 'localhost' }));
    await once(peer, 'secureConnect');
  }
  const wire = new Wire({ compression });
  peer.pause().end(Buffer.concat([wire.encode([Buffer.from(request)]), wire.trailer()]));
  const readReply = async () => {
    const reply = Buffer.concat(wire.decode(await readAll(peer)));
    wire.checkWhole();
    return reply;
  };
  return { ...(await accepted), peer, readReply };
}

describe.each(STACKS)('%s', (_, stack) => {
  const LARGE = pattern(16 * 1024 * 1024);

  /** Resolves once the server has seen the end of the input, with most of its reply unsent. */
  async function replying(options) {
    const errors = [];
    let sent;
    const serve = (channel) =>
      channel.pipeline.addLast({
        channelRead: (ctx) => void (sent = ctx.writeAndFlush(LARGE)),
        exceptionCaught: (ctx, error) => errors.push(error),
      });
    const exchange = await halfClosed(stack, 'get\n', serve, { ...SMALL_BUFFER, ...options });
    await until(() => exchange.channel.isInputShutdown);
    return { ...exchange, errors, sent };
  }

  test('a large reply that was flushed arrives whole, and then the channel closes', async () => {
    const { channel, errors, readReply, sent } = await replying({ sendBufferSize: 256 * 1024 });
    expect(sent.isDone).toBe(false);
    expect((await readReply()).equals(LARGE)).toBe(true);
    await channel.closeFuture;
    expect([sent.isSuccess, errors]).toEqual([true, []]);
  });

  test('a peer that takes nothing is given up on after drainTimeout, with an error', async () => {
    const { channel, errors, sent } = await replying({ drainTimeout: 50 });
    await until(() => errors.length > 0);
    expect(channel.isOpen).toBe(false);
    expect(errors).toEqual([sent.cause]);
    expect(sent.cause.message).toMatch(/within drainTimeout, 50 ms/);
  });

  test('a peer that resets ends the wait, and fails the write', async () => {
    const { channel, peer, sent } = await replying({ drainTimeout: 0 });
    peer.destroy();
    expect((await failureOf(sent)).code).toMatch(/^(ECONNRESET|EPIPE)$/);
    await channel.closeFuture;
  });

  const REQUESTS = Array.from({ length: 30 }, (_, i) => `${i}\n`).join('');

  test('a loop that awaits each of its writes answers every request', async () => {
    const { readReply } = await halfClosed(stack, REQUESTS, async (channel) => {
      for await (const line of channel) await channel.writeAndFlush(`${line}\n`);
    });
    expect(String(await readReply())).toBe(REQUESTS);
  });

  test.each([1, 1024])('so does an async handler, with maxConcurrency %d', async (limit) => {
    const handler = { channelRead: async (ctx, line) => void ctx.writeAndFlush(`${await line}\n`) };
    const serve = (channel) => channel.pipeline.addLast(handler);
    const { readReply } = await halfClosed(stack, REQUESTS, serve, { maxConcurrency: limit });
    expect(String(await readReply())).toBe(REQUESTS);
  });

  test('and an async listener of a Duplex', async () => {
    const { readReply } = await halfClosed(stack, REQUESTS, (channel) => {
      const stream = millrace.toDuplex(channel);
      stream.on('data', async (line) => stream.write(`${await line}\n`));
    });
    expect(String(await readReply())).toBe(REQUESTS);
  });

  test('a handler that waits for the close does not hold it up', async () => {
    const handler = { channelRead: (ctx) => ctx.channel.closeFuture.then() };
    const serve = (channel) => channel.pipeline.addLast(handler);
    const { channel, readReply } = await halfClosed(stack, 'wait\n', serve);
    expect(String(await readReply())).toBe('');
    await channel.closeFuture;
  });
});

describe('drainTimeout', () => {
  afterEach(() => jest.useRealTimers());

  async function draining(finish) {
    const { channel, peer } = await pair({ options: { sendBufferSize: 256 * 1024 } });
    const sent = channel.writeAndFlush(pattern(8 * 1024 * 1024)).addListener(() => {});
    finish?.(channel);
    jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate'] });
    peer.end();
    await until(() => channel.isInputShutdown);
    return { channel, peer, sent };
  }

  test('is 30 s, and starts anew whenever the peer takes some', async () => {
    const { channel, peer, sent } = await draining();
    let progress = 0;
    sent.addProgressListener(() => progress++);
    for (let round = 0; round < 3; round++) {
      jest.advanceTimersByTime(29_000);
      const before = progress;
      while (channel.isOpen && progress === before) await readFrom(peer, 1);
    }
    jest.advanceTimersByTime(29_999);
    expect(channel.isOpen).toBe(true);
    jest.advanceTimersByTime(1);
    expect(channel.isOpen).toBe(false);
  });

  test('does not limit an end that the program has begun itself', async () => {
    const { channel, peer } = await draining((each) => each.shutdownOutput());
    jest.advanceTimersByTime(60_000);
    jest.useRealTimers();
    expect((await readFrom(peer)).length).toBe(8 * 1024 * 1024);
    await channel.closeFuture;
  });
});

describe("a handler's closeOutput", () => {
  const failing = () => ({
    closeOutput() {
      throw new Error('no last words');
    },
  });

  test('is called once, if the program shuts down an output that is ending already', async () => {
    const mayGoOn = deferred();
    const closeOutput = jest.fn(async (ctx, promise) => {
      await mayGoOn;
      ctx.write('bye');
      ctx.closeOutput(promise);
    });
    const { channel, peer, seen } = await pair({ handlers: [{ closeOutput }] });
    peer.end();
    await until(() => channel.isInputShutdown);
    const ended = channel.shutdownOutput();
    mayGoOn.resolve();
    await ended;
    expect(String(await readFrom(peer))).toBe('bye');
    await seen.saw('handlerRemoved');
    expect([closeOutput.mock.calls.length, seen.errors]).toEqual([1, []]);
  });

  test('may pass the operation on after its last write has closed the channel', async () => {
    const closeOutput = (ctx, promise) => {
      ctx.writeAndFlush('bye').addListener(() => {});
      ctx.closeOutput(promise);
    };
    const { channel, peer, seen } = await pair({
      options: { autoRead: false },
      handlers: [{ closeOutput }],
    });
    await once(peer.resetAndDestroy(), 'close');
    expect((await failureOf(channel.shutdownOutput())).code).toBe('ECONNRESET');
    await seen.saw('handlerRemoved');
    expect(seen.errors).toEqual([]);
  });

  test("that fails at the peer's end is reported, and the channel closes", async () => {
    const { peer, seen } = await pair({ handlers: [failing()] });
    peer.end();
    await seen.saw('handlerRemoved');
    expect(seen.errors.map(({ message }) => message)).toEqual(['no last words']);
  });

  test('that has failed does not keep the channel open once the peer finishes', async () => {
    const { channel, peer } = await pair({ handlers: [failing()] });
    expect((await failureOf(channel.shutdownOutput())).message).toBe('no last words');
    peer.end();
    await until(() => !channel.isOpen, 5000);
  });
});

test('a close over an error drops the messages behind it, also while the close takes time', async () => {
  const handled = [];
  const slowClose = { close: (ctx, promise) => sleep(20).then(() => void ctx.close(promise)) };
  const handler = {
    channelRead: (ctx, line) => nextTurn(handled.push(line)),
    exceptionCaught(ctx, error) {
      handled.push(error.name);
      ctx.close();
    },
  };
  const { peer, seen } = await pair({
    options: { maxConcurrency: 1 },
    handlers: [
      slowClose,
      new LineBasedFrameDecoder({ maxLength: 4 }),
      new StringDecoder(),
      handler,
    ],
  });
  peer.write('a\nb\ntoo long\nc\nd\n');
  await seen.saw('handlerRemoved');
  expect(handled).toEqual(['a', 'b', 'TooLongFrameError']);
});
