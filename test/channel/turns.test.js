// A read that takes many turns to handle behaves as one that takes a single turn.
const { PassThrough } = require('node:stream');
const { text: textOf } = require('node:stream/consumers');
const { gzipSync } = require('node:zlib');
const millrace = require('millrace');
const { deferred, nextTurn, until } = require('../support/helpers');
const { connect, netConnect, pair, readFrom } = require('../support/streams');
const { isNative } = require('../support/transports');
const { lines, serve, TCP, warnings } = require('../service/support');

const { LineBasedFrameDecoder, ReadTimeoutHandler, StringDecoder, ZlibDecoder } = millrace;
const cell = new Int32Array(new SharedArrayBuffer(4));
const asLines = () => [new LineBasedFrameDecoder(), new StringDecoder()];

/** Takes a turn's time for every two lines. */
function slowly(action = () => {}) {
  const handler = {
    count: 0,
    errors: [],
    channelRead(ctx, line) {
      Atomics.wait(cell, 0, 0, 1);
      action(ctx, line, handler.count++);
    },
    exceptionCaught: (ctx, error) => void handler.errors.push(error.code),
  };
  return handler;
}

test('all lines of a sender that has left are delivered, although each reply fails', async () => {
  const padding = 'a'.repeat(40);
  const handler = slowly((ctx) => ctx.writeAndFlush('ok\n').addListener(() => {}));
  const { channel, peer } = await pair({ handlers: [...asLines(), handler] });
  peer.write(`${padding}\n`.repeat(1200), () => peer.destroy());
  await channel.closeFuture;
  expect(handler.count).toBe(1200);
});

test('a read timeout does not take the time for silence', async () => {
  const handler = slowly();
  const handlers = [new ReadTimeoutHandler({ timeout: 200 }), ...asLines(), handler];
  const { channel, peer } = await pair({ handlers });
  peer.end('a\n'.repeat(500));
  await channel.closeFuture;
  expect([handler.count, handler.errors]).toEqual([500, []]);
});

test('drainTimeout does not take it for a stall', async () => {
  const handler = slowly((ctx) => ctx.channel.end());
  const handlers = [new ZlibDecoder(), ...asLines(), handler];
  const { peer } = await pair({ options: { drainTimeout: 100 }, handlers });
  peer.write(gzipSync('a\n'.repeat(300)));
  await readFrom(peer);
  expect([handler.count, handler.errors, peer.errored]).toEqual([300, [], null]);
});

test('channelReadComplete follows the last message of the read', async () => {
  const handler = slowly((ctx) => ctx.write('.'));
  handler.channelReadComplete = (ctx) => ctx.flush().close();
  const { peer } = await pair({ handlers: [...asLines(), handler] });
  peer.write('a\n'.repeat(20));
  expect((await readFrom(peer)).length).toBe(20);
});

test('a flush waits for the replies to the rest of the read', async () => {
  const left = [];
  const channelRead = async (ctx) => {
    Atomics.wait(cell, 0, 0, 3);
    await nextTurn();
    left.push(ctx.writeAndFlush('.').isDone);
  };
  const { peer } = await pair({ handlers: [...asLines(), { channelRead }] });
  peer.write('a\nb\n');
  await readFrom(peer, 2);
  expect(left[0]).toBe(false);
});

test('an event that comes meanwhile follows the last message too', async () => {
  const handler = slowly((ctx, line, index) => {
    if (index === 0) setImmediate(() => ctx.pipeline.fireUserEventTriggered('event'));
  });
  let countAtEvent;
  handler.userEventTriggered = () => (countAtEvent = handler.count);
  const served = await serve(TCP, (chain) => lines(chain).add(handler));
  (await netConnect(served.address)).write('a\n'.repeat(20));
  expect(await until(() => countAtEvent)).toBe(20);
});

test("the peer's silence counts from the read's last message", async () => {
  jest.useFakeTimers({ doNotFake: ['setImmediate', 'nextTick'] });
  try {
    const done = deferred();
    const handler = slowly((ctx, line, index) => {
      if (index === 10) jest.advanceTimersByTime(150);
      if (index === 19) done.resolve();
    });
    const handlers = [new ReadTimeoutHandler({ timeout: 200 }), ...asLines(), handler];
    const { peer } = await pair({ handlers });
    peer.write('a\n'.repeat(20));
    await done;
    jest.advanceTimersByTime(199);
    expect(handler.errors).toEqual([]);
    jest.advanceTimersByTime(1);
    expect(handler.errors).toEqual(['ERR_MILLRACE_READ_TIMEOUT']);
  } finally {
    jest.useRealTimers();
  }
});

describe('after close()', () => {
  async function closeAtFirstLine(channelRead, options) {
    const inactive = deferred();
    const seen = { lines: 0, turns: 0 };
    const handler = {
      channelRead(ctx) {
        if (seen.lines++ === 0) ctx.close();
        if (seen.lines % 100 === 0) Atomics.wait(cell, 0, 0, 3);
        return channelRead(seen);
      },
      channelInactive: () => inactive.resolve({ ...seen }),
    };
    const { peer } = await pair({ options, handlers: [...asLines(), handler] });
    peer.write('\n'.repeat(2000));
    return inactive;
  }

  test('the rest of the read comes before channelInactive, and in several turns', async () => {
    const { lines, turns } = await closeAtFirstLine((seen) => {
      if (seen.lines === 500) setImmediate(() => (seen.turns = seen.lines));
    });
    expect(lines).toBe(2000);
    expect(turns).toBeGreaterThan(0);
    expect(turns).toBeLessThan(2000);
  });

  test('a handler that is at its limit gets a bounded number', async () => {
    const { lines } = await closeAtFirstLine(() => deferred(), { maxConcurrency: 4 });
    expect(lines).toBeGreaterThanOrEqual(1024);
    expect(lines).toBeLessThan(1500);
  });
});

test('a close over a waiting error drops the lines that a later turn decodes', async () => {
  const handled = [];
  const closed = deferred();
  const slowClose = {
    close: (ctx, promise) =>
      nextTurn()
        .then(nextTurn)
        .then(nextTurn)
        .then(() => void ctx.close(promise)),
  };
  const endTurn = {
    // While handlers are fast, the channel does not look at the clock after each.
    channelRead: (ctx, line) => void (Atomics.wait(cell, 0, 0, 0.05), ctx.fireChannelRead(line)),
    exceptionCaught(ctx, error) {
      Atomics.wait(cell, 0, 0, 3);
      ctx.fireExceptionCaught(error);
    },
  };
  const handler = {
    channelRead: (ctx, line) => nextTurn(handled.push(line)),
    exceptionCaught: (ctx, error) => void (handled.push(error.name), ctx.close()),
    handlerRemoved: closed.resolve,
  };
  const framing = [new LineBasedFrameDecoder({ maxLength: 4 }), new StringDecoder()];
  const handlers = [slowClose, ...framing, endTurn, handler];
  const { peer } = await pair({ options: { maxConcurrency: 1 }, handlers });
  peer.write(`a\nb\ntoo long\n${'c\n'.repeat(40)}`);
  await closed;
  expect(handled).toEqual(['a', 'b', 'TooLongFrameError']);
});

describe('the end of the input follows all that is decoded from the message of an async step', () => {
  const COUNT = 10;
  const endTurn = {
    sharable: true,
    channelRead: (ctx, line) => void (Atomics.wait(cell, 0, 0, 3), ctx.fireChannelRead(line)),
  };

  /** `read` starts on a channel whose first step keeps the lines until their end has passed it. */
  async function readLate(read) {
    const hasEnded = deferred();
    const late = {
      channelRead: (ctx, bytes) => hasEnded.then(() => void ctx.fireChannelRead(bytes)),
      channelInputClosed: (ctx) => hasEnded.resolve(void ctx.fireChannelInputClosed()),
    };
    const result = deferred();
    const served = await serve(TCP, (chain) => {
      chain.add(late).add(new LineBasedFrameDecoder()).add(endTurn);
      result.resolve(read(served.channels[0]));
    });
    const peer = await netConnect(served.address);
    peer.resume().end('a\n'.repeat(COUNT));
    return result;
  }

  test.each(
    Object.entries({
      async 'for await'(channel) {
        let text = '';
        channel.pipeline.addLast(new StringDecoder());
        for await (const line of channel) text += line;
        return text;
      },
      'a Duplex': (channel) => textOf(millrace.toDuplex(channel)),
      async pipeTo(channel) {
        const sink = new PassThrough();
        const [text] = await Promise.all([textOf(sink), millrace.pipeTo(channel, sink)]);
        return text;
      },
      async 'a requester'(channel) {
        const client = channel.chain().add(new StringDecoder()).requester();
        const replies = Array.from({ length: COUNT }, () => client.request('?'));
        return (await Promise.all(replies)).join('');
      },
    }),
  )('for %s', async (_, read) => expect(await readLate(read)).toBe('a'.repeat(COUNT)));
});

test('a hand-over waits for the call of its own message, which a later turn has decoded', async () => {
  class Switching extends LineBasedFrameDecoder {
    decode(ctx, input, out) {
      super.decode(ctx, input, out);
      if (`${out[0]}` === 'last') millrace.handOver(ctx, (chain) => chain.respond(String));
    }
  }
  function answer(line) {
    Atomics.wait(cell, 0, 0, 3);
    return line === 'last' ? nextTurn(line) : line;
  }
  const served = await serve(TCP, (chain) =>
    chain.add(new Switching()).add(new StringDecoder()).respond(answer),
  );
  const peer = await netConnect(served.address);
  peer.end('first\nlast\nrest');
  expect(String(await readFrom(peer))).toBe('firstlastrest');
});

test('disposal waits until the handlers have been removed', async () => {
  const disposed = deferred();
  const handler = slowly(
    (ctx, _, i) => i > 0 || disposed.resolve(ctx.channel[Symbol.asyncDispose]()),
  );
  handler.handlerRemoved = jest.fn();
  const { peer } = await pair({ handlers: [...asLines(), handler] });
  peer.write('a\n'.repeat(20));
  await disposed;
  expect(handler.handlerRemoved).toHaveBeenCalled();
});

test("a server's deadline resets a connection whose read it interrupts", async () => {
  const served = await serve(TCP, (chain) =>
    lines(chain).respond(() => {
      Atomics.wait(cell, 0, 0, 3);
      served.server.close({ timeout: 0 });
      return '.';
    }),
  );
  const { channel, seen } = await connect(served.address);
  channel.writeAndFlush('a\n'.repeat(50));
  await seen.saw('channelInactive');
  await served.server.close();
  expect(warnings.splice(0)).toMatchObject([{ code: 'MILLRACE_SERVER_LOSS' }]);
  // A socket of Node's can take a reset behind data for a plain end.
  if (isNative) expect(seen.errors).toMatchObject([{ code: 'ECONNRESET' }]);
});

describe.each([false, true])('without autoRead, a decoder with paced: %s', (paced) => {
  /** Each # takes a whole turn, and gives no message. */
  class Skipping extends millrace.ByteToMessageDecoder {
    skipped = 0;

    decode(ctx, input, out) {
      const character = String.fromCharCode(input.readByte());
      if (character !== '#') return void out.push(character);
      Atomics.wait(cell, 0, 0, 3);
      this.skipped++;
    }
  }

  async function readOnce() {
    const message = deferred();
    const handler = { channelRead: (ctx, character) => message.resolve(character) };
    const decoder = new Skipping({ paced });
    const { channel, peer } = await pair({
      options: { autoRead: false },
      handlers: [decoder, handler],
    });
    channel.read();
    return { peer, message, decoder };
  }

  test('answers a read() with a message that a later turn decodes', async () => {
    const { peer, message } = await readOnce();
    peer.write('###a');
    expect(await message).toBe('a');
  });

  test('reads again if the later turns give no message either', async () => {
    const { peer, message, decoder } = await readOnce();
    peer.write('###');
    await until(() => decoder.skipped === 3);
    peer.write('a');
    expect(await message).toBe('a');
  });
});
