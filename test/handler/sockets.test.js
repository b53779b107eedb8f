const { IdleStateHandler, WriteTimeoutHandler } = require('millrace');
const { until } = require('../support/helpers');
const { listen, netConnect, SMALL_BUFFER } = require('../support/streams');

describe('with one large write to a reader that is not reading', () => {
  let reader;

  // Only the handlers' clock is fake, so that the reader's pace does not matter.
  beforeEach(() => jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate'] }));
  afterEach(() => jest.useRealTimers());

  async function stall(...handlers) {
    const { address, accepted } = await listen({ childOptions: SMALL_BUFFER });
    reader = await netConnect(address);
    const { channel } = await until(() => accepted[0]);
    channel.pipeline.addFirst(...handlers);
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
