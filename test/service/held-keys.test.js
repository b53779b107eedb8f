const { EmbeddedChannel } = require('millrace');
const { nextTurn, until } = require('../support/helpers');
const { dial, lines, manual, serve, TCP } = require('./support');

const idOf = (line) => line.split(' ')[0];
const key = { ofRequest: idOf, ofResponse: idOf };
const HELD = { code: 'ERR_MILLRACE_REQUEST_KEY_HELD' };
const TIMEOUT = { code: 'ERR_MILLRACE_REQUEST_TIMEOUT' };

/** A client of a server whose replies the test gives. */
async function start(options) {
  const server = manual();
  const served = await serve(TCP, (chain) => lines(chain).respond(server));
  const unmatched = [];
  const onUnmatched = (reply) => void unmatched.push(reply);
  const client = lines(await dial(served)).requester({ key, onUnmatched, ...options });
  const answer = async (index, text) => (await server.take(index + 1))[index].resolve(`${text}\n`);
  return { client, answer, unmatched };
}

function abandon(client, message, options) {
  const controller = new AbortController();
  const result = client.request(message, { ...options, signal: controller.signal });
  controller.abort();
  return result.catch(({ code }) => code);
}

test.each([
  [
    'timed out',
    (client) => expect(client.request('7 a\n', { timeout: 1 })).rejects.toMatchObject(TIMEOUT),
  ],
  ['was aborted', (client) => abandon(client, '7 a\n')],
])('the key of a request that %s is refused until its reply has come', async (_, giveUp) => {
  const { client, answer, unmatched } = await start();
  await giveUp(client);
  await expect(client.request('7 b\n', { timeout: 1000 })).rejects.toMatchObject(HELD);
  await answer(0, '7 for a');
  await until(() => unmatched.length > 0);
  const second = client.request('7 b\n');
  await answer(1, '7 for b');
  expect([await second, unmatched]).toEqual(['7 for b', ['7 for a']]);
});

test('a retry takes either reply, and the key is held for the other', async () => {
  const { client, answer, unmatched } = await start();
  await abandon(client, '7 a\n');
  await abandon(client, '7 a\n', { retry: true });
  const retry = client.request('7 a\n', { retry: true });
  await answer(0, '7 first');
  expect(await retry).toBe('7 first');
  for (const index of [1, 2]) {
    await expect(client.request('7 b\n')).rejects.toMatchObject(HELD);
    await answer(index, '7 again');
    await until(() => unmatched.length === index);
  }
  const next = client.request('7 b\n');
  await answer(3, '7 for b');
  expect(await next).toBe('7 for b');
});

describe('with a fake clock', () => {
  beforeEach(() => jest.useFakeTimers());
  afterEach(() => jest.useRealTimers());

  test.each([
    [undefined, 30_000],
    [50, 50],
  ])('a keyHoldTime of %s frees the key after %i ms', async (keyHoldTime, time) => {
    const { client } = await start({ keyHoldTime });
    await abandon(client, '7 a\n');
    await nextTurn();
    jest.advanceTimersByTime(time - 1);
    expect(await abandon(client, '7 b\n')).toBe(HELD.code);
    jest.advanceTimersByTime(1);
    expect(await abandon(client, '7 b\n')).toBe('ABORT_ERR');
  });

  test('the hold starts again when a delayed request leaves', async () => {
    const writes = [];
    const channel = new EmbeddedChannel({
      write: (_ctx, _message, promise) => void writes.push(promise),
    });
    const client = channel.chain().requester({ key, keyHoldTime: 50 });
    await abandon(client, '7 a');
    jest.advanceTimersByTime(49);
    writes[0].trySuccess();
    jest.advanceTimersByTime(49);
    expect(await abandon(client, '7 b')).toBe(HELD.code);
    channel.finish();
    expect(jest.getTimerCount()).toBe(0);
  });
});

test('a keyHoldTime of 0 holds no key', async () => {
  const { client } = await start({ keyHoldTime: 0 });
  await abandon(client, '7 a\n');
  expect(await abandon(client, '7 b\n')).toBe('ABORT_ERR');
});
