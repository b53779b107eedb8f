const { once } = require('node:events');
const net = require('node:net');
const { IdleStateHandler, WriteTimeoutHandler } = require('millrace');
const { deferred, until } = require('../support/helpers');
const { useListeners } = require('../support/loopback');

describe('with one large write to a reader that is not reading', () => {
  const listen = useListeners();
  let reader;

  // Only the handlers' clock is fake, so that the reader's pace does not matter.
  beforeEach(() => jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate'] }));
  afterEach(() => {
    jest.useRealTimers();
    reader.destroy();
  });

  async function stall(...handlers) {
    const accepted = deferred();
    reader = net.connect(await listen(accepted.resolve, { sendBufferSize: 16_384 })).pause();
    const [channel] = await Promise.all([accepted, once(reader, 'connect')]);
    channel.pipeline.addLast(...handlers);
    const write = channel.write(Buffer.alloc(16 * 1024 * 1024)).addListener(() => {});
    const state = { channel, write, sent: 0 };
    write.addProgressListener((sent) => (state.sent = sent));
    channel.flush();
    return state;
  }

  test.each([
    [true, 0],
    [false, 1],
  ])('slow progress with observeOutput %s gives %i idle events', async (observeOutput, count) => {
    const userEventTriggered = jest.fn();
    const idle = new IdleStateHandler({ writerIdleTime: 100, observeOutput });
    const state = await stall(idle, { userEventTriggered });
    for (let step = 0; step < 2; step++) {
      jest.advanceTimersByTime(60);
      const before = state.sent;
      await until(() => state.sent > before || void reader.read());
    }
    jest.advanceTimersByTime(60);
    expect([state.write.isDone, userEventTriggered.mock.calls.length]).toEqual([false, count]);
    jest.advanceTimersByTime(40);
    expect(userEventTriggered).toHaveBeenCalledTimes(count + 1);
  });

  test('WriteTimeoutHandler closes the channel and fails the write', async () => {
    const codes = [];
    const noter = { exceptionCaught: (_ctx, { code }) => codes.push(code) };
    const { channel, write } = await stall(new WriteTimeoutHandler({ timeout: 100 }), noter);
    jest.advanceTimersByTime(100);
    expect([codes, channel.isOpen]).toEqual([['ERR_MILLRACE_WRITE_TIMEOUT'], false]);
    expect(write.cause.code).toBe('ERR_MILLRACE_CLOSED_CHANNEL');
  });
});
