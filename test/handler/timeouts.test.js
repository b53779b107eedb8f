const { AsyncLocalStorage } = require('node:async_hooks');
const {
  EmbeddedChannel,
  IdleStateHandler,
  ReadTimeoutHandler,
  WriteTimeoutHandler,
} = require('millrace');
const { recordingChannel } = require('../support/decoding');
const { thrownBy } = require('../support/helpers');

beforeEach(() => jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate'] }));
afterEach(() => jest.useRealTimers());

const pass = (milliseconds) => jest.advanceTimersByTime(milliseconds);

describe('IdleStateHandler', () => {
  /** Events are noted as `state@time`, with a `!` after the first of a run. */
  function watch(options) {
    const events = [];
    const handler = new IdleStateHandler(options);
    const channel = new EmbeddedChannel(handler, {
      userEventTriggered(_ctx, { state, isFirst }) {
        events.push(`${state}@${performance.now()}${isFirst ? '!' : ''}`);
      },
    });
    return { channel, events, handler };
  }

  test.each([
    ['readerIdleTime', ['READER_IDLE@130!', 'READER_IDLE@230']],
    ['writerIdleTime', ['WRITER_IDLE@160!', 'WRITER_IDLE@260']],
    ['allIdleTime', ['ALL_IDLE@160!', 'ALL_IDLE@260']],
  ])('%s counts from its own kind of traffic, and repeats', (option, expected) => {
    const { channel, events } = watch({ [option]: 100 });
    pass(30);
    channel.writeInbound('in');
    pass(30);
    channel.writeOutbound('out');
    pass(200);
    expect(events).toEqual(expected);
  });

  test('every read counts, also behind a handler that keeps channelReadComplete', () => {
    const { channel, events } = watch({ readerIdleTime: 100 });
    channel.pipeline.addFirst({ channelReadComplete: (ctx) => ctx.flush() });
    for (const wait of [0, 30, 30, 30, 30]) {
      pass(wait);
      channel.writeInbound('in');
    }
    pass(150);
    expect(events).toEqual(['READER_IDLE@220!']);
  });

  test('an event after new traffic is a first again', () => {
    const { channel, events, handler } = watch({ allIdleTime: 100 });
    pass(150);
    channel.writeInbound('in');
    pass(150);
    handler.resetWriteTimeout();
    pass(100);
    expect(events).toEqual(['ALL_IDLE@100!', 'ALL_IDLE@250!', 'ALL_IDLE@400!']);
  });

  test('a read-complete with no read, or a write that is not sent, is no traffic', () => {
    const { channel, events } = watch({ allIdleTime: 100 });
    pass(50);
    channel.pipeline.fireChannelReadComplete();
    channel.write('unflushed');
    pass(50);
    expect(events).toEqual(['ALL_IDLE@100!']);
  });

  test('it starts at once on an active channel', () => {
    const userEventTriggered = jest.fn();
    const channel = new EmbeddedChannel({ userEventTriggered });
    channel.pipeline.addFirst(new IdleStateHandler({ readerIdleTime: 100 }));
    pass(100);
    expect(userEventTriggered).toHaveBeenCalledTimes(1);
  });

  test.each([
    ['removal', (channel) => channel.pipeline.remove(IdleStateHandler)],
    ['close', (channel) => channel.close()],
  ])('its timers end on %s, also from inside its event', (_name, end) => {
    const times = { readerIdleTime: 10, writerIdleTime: 20, allIdleTime: 30 };
    const { channel } = watch(times);
    new EmbeddedChannel(new IdleStateHandler(times), {
      userEventTriggered: (ctx) => end(ctx.channel),
    });
    expect(jest.getTimerCount()).toBe(6);
    end(channel);
    pass(10);
    expect(jest.getTimerCount()).toBe(0);
  });

  test('a failed write that nobody listens to still reaches exceptionCaught', () => {
    const refuser = {
      write: (_ctx, _message, promise) => promise.setFailure(new Error('refused')),
    };
    const channel = new EmbeddedChannel(refuser, new IdleStateHandler({ writerIdleTime: 100 }));
    channel.write('out');
    expect(() => channel.checkException()).toThrow('refused');
  });

  test("its event runs in the channel's async context", () => {
    const storage = new AsyncLocalStorage();
    const stores = [];
    const noter = { userEventTriggered: () => stores.push(storage.getStore()) };
    storage.run('mine', () => new EmbeddedChannel(new IdleStateHandler({ allIdleTime: 1 }), noter));
    pass(1);
    expect(stores).toEqual(['mine']);
  });
});

test('ReadTimeoutHandler reports once and closes when reads stop', () => {
  const { channel, seen, feed } = recordingChannel(new ReadTimeoutHandler({ timeout: 100 }));
  pass(99);
  feed('a');
  pass(99);
  expect(channel.isOpen).toBe(true);
  pass(1000);
  expect(seen).toEqual(['a', { error: 'ERR_MILLRACE_READ_TIMEOUT' }]);
  expect(channel.isOpen).toBe(false);
});

describe('WriteTimeoutHandler', () => {
  test('times each write from its own start, reports once and closes', () => {
    const { channel, seen } = recordingChannel(new WriteTimeoutHandler({ timeout: 100 }));
    channel.writeOutbound('sent');
    pass(60);
    const stuck = [channel.write('a'), channel.write('b')];
    pass(99);
    expect(channel.isOpen).toBe(true);
    pass(1);
    expect(seen).toEqual([{ error: 'ERR_MILLRACE_WRITE_TIMEOUT' }]);
    expect(stuck.map(({ cause }) => cause.code)).toEqual(
      Array(2).fill('ERR_MILLRACE_CLOSED_CHANNEL'),
    );
  });

  test('keeps one timer, and none once the writes are done or it is removed', () => {
    const channel = new EmbeddedChannel(new WriteTimeoutHandler({ timeout: 100 }));
    channel.writeOutbound('a', 'b', 'c');
    expect(jest.getTimerCount()).toBe(1);
    pass(100);
    expect(jest.getTimerCount()).toBe(0);
    channel.write('d');
    channel.pipeline.remove(WriteTimeoutHandler);
    expect([jest.getTimerCount(), channel.isOpen]).toEqual([0, true]);
  });
});

test.each([
  [IdleStateHandler, { readerIdleTime: -1 }, 'readerIdleTime'],
  [IdleStateHandler, { readerIdleSeconds: 1 }, 'readerIdleSeconds'],
  [ReadTimeoutHandler, {}, 'timeout'],
  [WriteTimeoutHandler, { timeout: 2 ** 31 }, 'timeout'],
])('%p refuses %j', (Handler, options, option) => {
  expect(thrownBy(() => new Handler(options)).option).toBe(option);
});
