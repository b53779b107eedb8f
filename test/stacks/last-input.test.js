// What a peer sends just before it leaves is delivered, although a write or a read then fails.
const { once } = require('node:events');
const { LineBasedFrameDecoder, StringDecoder, TlsHandler, toDuplex } = require('millrace');
const { makeCertificates } = require('../support/certificates');
const { deferred, inChild, sleep } = require('../support/helpers');
const { HOST, listen } = require('../support/stream-peers');
const { pair } = require('../support/streams');

let certificates;
beforeAll(async () => {
  certificates = await makeCertificates();
});

/** Runs in another process, so that the server's pace is not its own. */
async function sendAndLeave(_, { host, port, ca, way, text, count }) {
  const { once } = require('node:events');
  for (let i = 0; i < count; i++) {
    const raw = require('node:net').connect({ host, port, noDelay: true });
    const socket = require('node:tls').connect({ socket: raw, ca, servername: 'localhost' });
    await once(socket, 'secureConnect');
    socket.write(text, () => (way === 'resets' ? raw.resetAndDestroy() : socket.destroy()));
    await once(raw, 'close');
  }
}

/** Has `count` TLS 1.3 clients send `text` and leave. Resolves to what `read` gives for each. */
async function serve(read, { engine, way = 'resets', text, count = 1, options }) {
  const results = [];
  const allAccepted = deferred();
  const { port } = await listen((channel) => {
    channel.pipeline.addLast(new TlsHandler({ isServer: true, engine, ...certificates.server }));
    if (results.push(read(channel)) === count) allAccepted.resolve();
  }, options);
  const argument = { host: HOST, port, ca: certificates.ca, way, text, count };
  await Promise.all([inChild(sendAndLeave, { argument }), allAccepted]);
  return Promise.all(results);
}

/** Blocks the thread for so many ms in each turn of the event loop, until `work` has settled. */
async function whileBusy(milliseconds, work) {
  let turn;
  const block = () => {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
    turn = setImmediate(block);
  };
  if (milliseconds > 0) block();
  try {
    return await work;
  } finally {
    clearImmediate(turn);
  }
}

const removal = (channel) =>
  new Promise((handlerRemoved) => channel.pipeline.addLast({ handlerRemoved }));

const READERS = {
  async 'a handler that closes on errors'(channel) {
    let text = '';
    channel.pipeline.addLast(new StringDecoder(), {
      channelRead: (ctx, piece) => void (text += piece),
      exceptionCaught: (ctx) => ctx.close(),
    });
    await removal(channel);
    return text;
  },
  async 'for await'(channel) {
    let text = '';
    channel.pipeline.addLast(new StringDecoder());
    try {
      for await (const piece of channel) text += piece;
    } catch (error) {
      expect(error.code).toMatch(/^(ECONNRESET|EPIPE)$/);
    }
    return text;
  },
  'a Duplex'(channel) {
    let text = '';
    const stream = toDuplex(channel).on('data', (piece) => (text += piece));
    return new Promise((resolve) => stream.on('error', () => {}).on('close', () => resolve(text)));
  },
};

describe.each([undefined, 'node'])('a TLS 1.3 client sends and leaves (engine %s)', (engine) => {
  const text = 'x'.repeat(100);

  describe.each(Object.keys(READERS))('%s gets it all', (reader) => {
    test.each([
      ['closes', 0],
      ['closes', 3],
      ['resets', 0],
      ['resets', 3],
    ])('if it %s, and each turn takes %d ms', async (way, busy) => {
      const texts = await whileBusy(busy, serve(READERS[reader], { engine, way, text, count: 10 }));
      expect(texts).toEqual(Array(10).fill(text));
    });
  });

  test('a server that is very busy gets it all', async () => {
    const texts = await whileBusy(110, serve(READERS['for await'], { engine, text }));
    expect(texts).toEqual([text]);
  });

  /** The lines and errors that reach a handler which takes one line at a time. */
  function readSlowly(handle) {
    return async (channel) => {
      const seen = [];
      channel.pipeline.addLast(new LineBasedFrameDecoder(), new StringDecoder(), {
        channelRead: (ctx, line) => handle(seen.push(line), channel),
        exceptionCaught(ctx, error) {
          seen.push(error.code);
          ctx.close();
        },
      });
      await removal(channel);
      return seen;
    };
  }
  const slowly = { engine, text: 'x\n'.repeat(40), options: { maxConcurrency: 1 } };

  test('a handler that works through it one line at a time gets it all', async () => {
    const [seen] = await whileBusy(
      10,
      serve(
        readSlowly(() => sleep(10)),
        slowly,
      ),
    );
    expect(seen.filter((each) => each === 'x')).toHaveLength(40);
  });
});

describe('after a write has failed', () => {
  const lines = () => [new LineBasedFrameDecoder(), new StringDecoder()];

  test('a handler that waits for that write is let go, and hears that input was lost', async () => {
    const hasLeft = deferred();
    const failure = deferred();
    const handler = {
      async channelRead(ctx) {
        peer.resetAndDestroy();
        await hasLeft;
        await ctx.writeAndFlush('reply').catch(failure.resolve);
      },
    };
    const { peer, seen } = await pair({
      options: { maxConcurrency: 1 },
      handlers: [...lines(), handler],
    });
    peer.write('a\nb\n');
    hasLeft.resolve(once(peer, 'close'));
    await seen.saw('handlerRemoved');
    expect(seen.errors).toEqual([await failure]);
    expect((await failure).code).toMatch(/^(ECONNRESET|EPIPE)$/);
  });
});
