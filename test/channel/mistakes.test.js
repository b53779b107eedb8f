// Calls that break a contract, and what the messages tell a newcomer.
const { EmbeddedChannel, Lz4FrameEncoder, SocketChannel, TlsHandler } = require('millrace');
const { deferred, inChild, nextTurn, thrownBy } = require('../support/helpers');
const { failureOf, pair, Recorder } = require('../support/streams');

const boom = new Error('boom');

test.each([
  ['closeFuture', (channel) => channel.closeFuture],
  ['the future of shutdownOutput()', (channel) => channel.shutdownOutput()],
  ['handshakeFuture', (channel) => channel.pipeline.get(TlsHandler).handshakeFuture],
  [
    "the future of an encoder's close()",
    (channel) => channel.pipeline.get(Lz4FrameEncoder).close(),
  ],
])('%s cannot be completed from outside', async (_, futureOf) => {
  const { channel } = await pair({ handlers: [new TlsHandler(), new Lz4FrameEncoder()] });
  const future = futureOf(channel).addListener(() => {});
  expect(thrownBy(() => channel.writeAndFlush('x', future)).message).toMatch(/newPromise\(\)/);
  expect([future.isDone, future.trySuccess]).toEqual([false, undefined]);
  channel.abort();
});

test("an encoder's close completes the promise that it is given", () => {
  const encoder = new Lz4FrameEncoder();
  const channel = new EmbeddedChannel(encoder);
  const promise = channel.newPromise();
  expect(encoder.close(promise)).toBe(promise);
  expect([promise.isSuccess, channel.isOpen]).toEqual([true, true]);
  expect(thrownBy(() => encoder.close({})).code).toBe('ERR_MILLRACE_INVALID_ARGUMENT');
  channel.finishAndReleaseAll();
});

describe('before registration', () => {
  const thrower = () => ({
    handlerAdded() {
      throw boom;
    },
  });

  test.each([
    (pipeline, seen) => pipeline.addLast(seen).addFirst(thrower()),
    (pipeline, seen) => pipeline.addLast(thrower(), seen),
  ])('the error of a handlerAdded reaches the other handlers', async (add) => {
    const [channel, seen] = [new SocketChannel(), new Recorder()];
    add(channel.pipeline, seen);
    await channel.register()[Symbol.asyncDispose]();
    expect(seen.errors.map(({ cause }) => cause)).toEqual([boom]);
  });

  test('hooks are called in the order of the changes, also of those that a hook makes', () => {
    const log = [];
    const noting = (name, onAdded) => ({
      handlerAdded: (ctx) => void (log.push(`+${name}`), onAdded?.(ctx)),
      handlerRemoved: () => void log.push(`-${name}`),
    });
    const channel = new SocketChannel();
    const { pipeline } = channel;
    pipeline
      .addLast(
        'a',
        noting('a', () => pipeline.remove('d')),
      )
      .addFirst('b', noting('b'));
    pipeline.replace('b', noting('c'));
    pipeline.addLast('d', noting('d'));
    channel.register();
    expect(log).toEqual(['+a', '+b', '+c', '-b', '+d', '-d']);
    channel.close();
  });
});

test('an error waits behind the messages that maxConcurrency holds back, until the close', async () => {
  const [log, calls] = [[], []];
  const channelRead = (_ctx, message) => (log.push(message), calls[calls.push(deferred()) - 1]);
  const exceptionCaught = (_ctx, { message }) => log.push(message);
  const channel = new EmbeddedChannel({ channelRead }, { exceptionCaught });
  channel.setOption('maxConcurrency', 1).writeInbound(1, 2);
  channel.pipeline
    .fireExceptionCaught(boom)
    .fireChannelRead(3)
    .fireExceptionCaught(new Error('last'));
  expect(log).toEqual([1]);
  calls[0].resolve();
  await nextTurn();
  expect(log).toEqual([1, 2, 'boom']);
  channel.close();
  expect(log).toEqual([1, 2, 'boom', 'last']);
});

test('a close says how many writes were never flushed', async () => {
  const { channel } = await pair();
  await channel.writeAndFlush('sent');
  const failures = ['a', 'b'].map((text) => failureOf(channel.write(text)));
  channel.close();
  expect((await failures[1]).message).toMatch(/2 writes were never flushed.*call flush\(\)/);
});

test('a message without an encoder says where one goes', async () => {
  const { channel } = await pair();
  expect((await failureOf(channel.write({}))).message).toMatch(
    /encoder .*before the handler that writes/,
  );
});

test('a method that differs from ours only in case is warned of, once', async () => {
  const warnings = await inChild(async ({ EmbeddedChannel }) => {
    const seen = [];
    process.on('warning', ({ code, message }) => seen.push(`${code} ${message}`));
    class Base {
      exceptioncaught() {}
    }
    class Mine extends Base {
      closeoutput = 'a field of its own';
      channelActive() {}
    }
    for (let i = 0; i < 2; i++) new EmbeddedChannel({ channelread() {}, flush() {} }, new Mine());
    await new Promise(setImmediate);
    return seen;
  });
  expect(warnings).toEqual([
    expect.stringMatching(/^MILLRACE_MISSPELT_METHOD .*channelread\(\).*Name it channelRead\(\)/),
    expect.stringMatching(/Mine: exceptioncaught\(\)/),
  ]);
});

test('a frozen handler can be added once, and a copy of a used one is new', () => {
  const [frozen, plain] = [Object.freeze({ flush() {} }), { flush() {} }];
  new EmbeddedChannel(frozen, plain);
  expect(() => new EmbeddedChannel(frozen)).toThrow(/added to a pipeline before/);
  expect(new EmbeddedChannel({ ...plain }).pipeline.names).toEqual(['handler#0']);
  expect(Reflect.ownKeys(plain)).toEqual(['flush']);
});
