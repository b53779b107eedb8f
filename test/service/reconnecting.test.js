const { getEventListeners } = require('node:events');
const { Bootstrap, EmbeddedChannel, reconnecting } = require('millrace');
const { closing } = require('../support/closing');
const { pooled } = require('../support/decoding');
const { deferred, thrownBy, until } = require('../support/helpers');
const { failureOf } = require('../support/streams');
const { lines, serve, TCP, warnings } = require('./support');

const CLOSED = { code: 'ERR_MILLRACE_CLOSED_CHANNEL' };
const TIMEOUT = { code: 'ERR_MILLRACE_REQUEST_TIMEOUT' };

test.each([false, true])(
  'a lost request is not sent again, and later ones use a new connection (allowHalfOpen %s)',
  async (allowHalfOpen) => {
    const seen = [];
    const { address, channels } = await serve(TCP, (chain) =>
      lines(chain).respond((line, { close }) => {
        seen.push(line);
        return line === 'quit' ? void close() : `${line}\n`;
      }),
    );
    const bootstrap = new Bootstrap({ options: { allowHalfOpen } });
    const connect = async (signal) =>
      lines((await bootstrap.connect(address, { signal })).chain()).requester();
    const client = closing(reconnecting(connect, { minDelay: 1 }));
    expect(await client.request('a\n')).toBe('a');
    expect(await failureOf(client.request('quit\n'))).toMatchObject(CLOSED);
    const replies = [client.request('b\n'), client.request('c\n')];
    expect(client.pendingCount).toBe(2);
    expect(await Promise.all(replies)).toEqual(['b', 'c']);
    expect([seen, channels.length, client.pendingCount]).toEqual([['a', 'quit', 'b', 'c'], 2, 0]);
  },
);

describe('with a fake clock', () => {
  beforeEach(() =>
    jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate', 'queueMicrotask'] }),
  );
  afterEach(() => jest.useRealTimers());

  const advance = (time) => jest.advanceTimersByTimeAsync(time);

  /** A client whose attempts to connect the test settles. */
  function start(options) {
    const attempts = [];
    const client = reconnecting((signal) => {
      attempts.push(Object.assign(deferred(), { signal }));
      return attempts.at(-1);
    }, options);
    async function accept(requesterOptions) {
      const channel = new EmbeddedChannel();
      attempts.at(-1).resolve(channel.chain().requester(requesterOptions));
      await advance(0);
      return channel;
    }
    /** Runs the clock to the next attempt, and returns the time that took. */
    async function nextDelay() {
      const [before, count] = [Date.now(), attempts.length];
      while (attempts.length === count) await advance(10);
      return Date.now() - before;
    }
    return { client: closing(client), attempts, accept, nextDelay };
  }

  test.each([
    ['refuses', ({ attempts }) => attempts.at(-1).reject(new Error('refused'))],
    ['accepts and closes', async ({ accept }) => void (await accept()).close()],
  ])('delays grow while the server %s, until a reply comes', async (_, fail) => {
    const random = jest.spyOn(Math, 'random').mockReturnValue(0.5);
    const started = start({ minDelay: 100, maxDelay: 1000 });
    const delays = [];
    for (let i = 0; i < 5; i++) {
      await fail(started);
      delays.push(await started.nextDelay());
    }
    const channel = await started.accept();
    const request = started.client.request('a');
    channel.writeInbound('reply');
    await request;
    channel.finishAndReleaseAll();
    random.mockReturnValue(0);
    delays.push(await started.nextDelay());
    random.mockRestore();
    expect(delays).toEqual([150, 300, 600, 750, 750, 100]);
  });

  test('a timeout has the last connect error as its cause, and releases the message', async () => {
    const onConnectError = jest.fn();
    const { client, attempts, nextDelay } = start({ timeout: 1000, onConnectError });
    const message = pooled();
    const failure = failureOf(client.request(message));
    const errors = [new Error('first'), new Error('second')];
    for (const error of errors) {
      attempts.at(-1).reject(error);
      await nextDelay();
    }
    await advance(1000);
    expect(await failure).toMatchObject({ ...TIMEOUT, cause: errors[1] });
    expect([message.refCnt, onConnectError.mock.calls.flat()]).toEqual([0, errors]);
  });

  test("the requester's timeout covers the wait and the reply together", async () => {
    const { client, accept } = start();
    (await accept({ timeout: 1000 })).close();
    const unsent = failureOf(client.request('unsent'));
    await advance(400);
    const sent = failureOf(client.request('sent'));
    await advance(600);
    expect(await unsent).toMatchObject({ ...TIMEOUT, cause: CLOSED });
    const channel = await accept({ timeout: 1000 });
    await advance(399);
    expect(client.pendingCount).toBe(1);
    await advance(1);
    expect(await sent).toMatchObject({ ...TIMEOUT, message: 'No reply came within 1000 ms' });
    expect([channel.readOutbound(), channel.readOutbound()]).toEqual(['sent', undefined]);
  });

  test('requests that are aborted, invalid or too many are released and never sent', async () => {
    const { client, accept } = start({ maxPendingRequests: 1 });
    const aborter = new AbortController();
    const { signal } = aborter;
    const messages = [];
    const request = (options) => {
      messages.push(pooled());
      return client.request(messages.at(-1), options).catch(({ code }) => code);
    };
    const codes = [request({ signal }), request(), request({ timeot: 1 })];
    aborter.abort();
    expect(await Promise.all([...codes, request({ signal })])).toEqual([
      'ABORT_ERR',
      'ERR_MILLRACE_TOO_MANY_PENDING_REQUESTS',
      'ERR_MILLRACE_INVALID_OPTION',
      'ABORT_ERR',
    ]);
    expect(messages.map(({ refCnt }) => refCnt)).toEqual([0, 0, 0, 0]);
    expect(getEventListeners(signal, 'abort')).toEqual([]);
    expect((await accept()).readOutbound()).toBeUndefined();
  });

  test('a close during a connect aborts it, and closes a connection that still comes', async () => {
    const { client, attempts, accept } = start();
    const message = pooled();
    const failure = failureOf(client.request(message, { timeout: 50 }));
    await client[Symbol.asyncDispose]();
    expect(await failure).toMatchObject(CLOSED);
    expect([attempts[0].signal.aborted, message.refCnt]).toEqual([true, 0]);
    expect([(await accept()).isOpen, jest.getTimerCount()]).toEqual([false, 0]);
    expect(await failureOf(client.request(pooled()))).toMatchObject(CLOSED);
  });

  test('a close between attempts leaves no timer', async () => {
    const { client, attempts } = start();
    attempts[0].reject(new Error('refused'));
    await advance(0);
    expect(jest.getTimerCount()).toBe(1);
    await client.close();
    expect(jest.getTimerCount()).toBe(0);
  });
});

test('a connect that returns no requester is reported, and a throwing listener is a warning', async () => {
  const onConnectError = jest.fn(() => Promise.reject(new Error('broken')));
  closing(reconnecting(async () => {}, { minDelay: 60_000, onConnectError }));
  await until(() => warnings.length > 0);
  expect(onConnectError.mock.calls).toMatchObject([[{ code: 'ERR_MILLRACE_INVALID_ARGUMENT' }]]);
  expect(warnings.splice(0)).toMatchObject([{ code: 'MILLRACE_HANDLER_FAILED' }]);
});

test.each([
  [{ delay: 1 }, 'delay'],
  [{ minDelay: -1 }, 'minDelay'],
  [{ maxDelay: 0 }, 'maxDelay'],
  [{ minDelay: 10, maxDelay: 5 }, 'maxDelay'],
])('the options %j are refused for %s', (options, option) => {
  expect(thrownBy(() => reconnecting(jest.fn(), options))).toMatchObject({ option });
});
