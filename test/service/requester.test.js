const { getEventListeners } = require('node:events');
const millrace = require('millrace');
const { closing } = require('../support/closing');
const { LOOPBACK, numbers, peer, refusingPeer } = require('../support/datagrams');
const { pooled } = require('../support/decoding');
const { sleep, until } = require('../support/helpers');
const { failureOf } = require('../support/streams');
const { dial, frames, LAYERS, lines, manual, serve, TCP, warnings } = require('./support');

const { Bootstrap, DatagramChannel, EmbeddedChannel, FixedChannelPool, perChannel } = millrace;

const CLOSED = { code: 'ERR_MILLRACE_CLOSED_CHANNEL' };
const TIMEOUT = { code: 'ERR_MILLRACE_REQUEST_TIMEOUT' };
const firstLetter = (message) => message.toString()[0];
const key = { ofRequest: firstLetter, ofResponse: firstLetter };
const echoLines = (chain) => lines(chain).respond((line) => `${line}\n`);

describe.each(LAYERS)('over $name', (layer) => {
  async function start(options, serverOptions) {
    const fn = manual();
    const served = await serve(layer, (chain) => lines(chain).respond(fn, serverOptions));
    return { fn, served, client: frames(await dial(served)).requester(options) };
  }

  /** The caller owns a reply. */
  async function textOf(request) {
    const reply = await request;
    const text = reply.toString();
    reply.release();
    return text;
  }

  test.each([true, false])(
    'replies match requests in order, with autoRead %s',
    async (autoRead) => {
      const client = lines(await dial(await serve(layer, echoLines), { autoRead })).requester();
      const replies = numbers(3000).map((text) => client.request(`${text}\n`));
      expect(client.pendingCount).toBe(3000);
      expect([await Promise.all(replies), client.pendingCount]).toEqual([numbers(3000), 0]);
    },
  );

  test('in order, the late reply of a request that was given up goes to no other', async () => {
    const { fn, client } = await start();
    const aborter = new AbortController();
    const timedOut = failureOf(client.request('a\n', { timeout: 1 }));
    const aborted = failureOf(client.request('b\n', { signal: aborter.signal }));
    const last = textOf(client.request('c\n'));
    aborter.abort('enough');
    expect(await timedOut).toMatchObject(TIMEOUT);
    expect(await aborted).toMatchObject({ name: 'AbortError', cause: 'enough' });
    expect(client.pendingCount).toBe(1);
    for (const call of await fn.take(3)) call.resolve(`${call.message}!\n`);
    expect(await last).toBe('c!');
  });

  test('with keys, replies come in any order and a request times out alone', async () => {
    const unmatched = [];
    const onUnmatched = (reply) => unmatched.push(reply.toString());
    const { fn, client } = await start({ key, timeout: 1, onUnmatched }, { ordered: false });
    const late = failureOf(client.request('a\n'));
    const others = ['b\n', 'c\n'].map((text) => textOf(client.request(text, { timeout: 0 })));
    expect(await late).toMatchObject(TIMEOUT);
    const [a, b, c] = await fn.take(3);
    for (const call of [c, a, b]) call.resolve(`${call.message}!\n`);
    expect([await Promise.all(others), unmatched]).toEqual([['b!', 'c!'], ['a!']]);
  });

  test.each([
    ['its own close', ({ client }) => client.close()],
    ["the channel's close", ({ client }) => client.channel.close()],
    ["the peer's close", ({ served }) => served.channels[0].close()],
    ["the peer's abort", ({ served }) => served.channels[0].abort()],
  ])('%s rejects all that are pending, and all later ones', async (name, close) => {
    const started = await start();
    const { fn, client } = started;
    const failures = ['a\n', 'b\n'].map((text) => failureOf(client.request(text)));
    await fn.take(2);
    await close(started);
    for (const call of fn.calls) call.resolve();
    expect(await Promise.all(failures)).toMatchObject([CLOSED, CLOSED]);
    await client.channel.closeFuture;
    expect(await failureOf(client.request(pooled('c\n')))).toMatchObject(CLOSED);
    expect(client.pendingCount).toBe(0);
  });
});

describe('on an EmbeddedChannel', () => {
  let channel;
  beforeEach(() => (channel = new EmbeddedChannel()));
  afterEach(() => {
    jest.useRealTimers();
    channel.finishAndReleaseAll();
  });

  test('replies that are owed count towards maxPendingRequests, also those given up', async () => {
    jest.useFakeTimers();
    const client = channel.chain().requester({ maxPendingRequests: 2 });
    const first = failureOf(client.request('a', { timeout: 5000 }));
    const second = client.request('b');
    jest.advanceTimersByTime(5000);
    expect(await first).toMatchObject(TIMEOUT);
    expect(await failureOf(client.request(pooled('c')))).toMatchObject({
      code: 'ERR_MILLRACE_TOO_MANY_PENDING_REQUESTS',
    });
    channel.writeInbound(pooled('A'), 'B');
    expect(await second).toBe('B');
  });

  test('a request that is not sent takes no reply from the next', async () => {
    const client = channel.chain().map({ encode: JSON.stringify }).requester();
    const first = client.request(1);
    const refused = [
      client.request(2n),
      client.request(pooled('3'), { signal: AbortSignal.abort() }),
      client.request(pooled('4'), { timeOut: 1 }),
    ].map(failureOf);
    const last = client.request(5);
    channel.writeInbound('one', 'five');
    expect([await first, await last]).toEqual(['one', 'five']);
    expect((await Promise.all(refused)).map(({ name }) => name)).toEqual([
      'TypeError',
      'AbortError',
      'InvalidOptionError',
    ]);
  });

  test('a key that is pending is refused, and a settled request leaves no listener', async () => {
    const { signal } = new AbortController();
    const client = channel.chain().requester({ key });
    const first = client.request('a1', { signal });
    await expect(client.request(pooled('a2'))).rejects.toThrow("the key 'a' is pending already");
    channel.writeInbound('a!');
    expect([await first, getEventListeners(signal, 'abort')]).toEqual(['a!', []]);
  });

  test('a reply that cannot be decoded rejects all that are pending, and closes', async () => {
    const client = channel.chain().map({ decode: JSON.parse }).requester();
    const failures = [failureOf(client.request('a')), failureOf(client.request('b'))];
    channel.writeInbound('{', '2');
    expect((await Promise.all(failures)).map(({ name }) => name)).toEqual([
      'SyntaxError',
      'SyntaxError',
    ]);
    expect(channel.isOpen).toBe(false);
  });
});

describe('on datagrams', () => {
  async function connect(address) {
    const channel = closing(await new Bootstrap({ channel: DatagramChannel }).connect(address));
    const decode = (packet) => JSON.parse(packet.content.toString());
    return channel.chain().map({ decode, encode: JSON.stringify }).requester({ key });
  }

  test('replies match by key, and one that is lost or broken costs no other', async () => {
    const server = await peer();
    const client = await connect(server.address);
    const lost = failureOf(client.request('a', { timeout: 1 }));
    const replies = Promise.all([client.request('b'), client.request('c')]);
    await server.take(3);
    await server.send(server.received[0].sender, '"c!"', '{', '"c, again"', '"b!"');
    expect([await replies, await lost]).toMatchObject([['b!', 'c!'], TIMEOUT]);
    expect(warnings.splice(0)).toMatchObject([{ code: 'MILLRACE_UNHANDLED_ERROR' }]);
  });

  test('a port that refuses rejects the request, and the socket goes on', async () => {
    const server = await refusingPeer();
    const client = await connect(server.address);
    expect(await failureOf(client.request('a'))).toMatchObject({ code: 'ECONNREFUSED' });
    server.accept();
    const reply = client.request('b');
    await server.take(1);
    await server.send(server.received[0].sender, '"b!"');
    expect(await reply).toBe('b!');
  });

  test('a socket that is not connected asks with packets', async () => {
    const initializer = (channel) => channel.chain().respond((packet) => packet.content);
    const { address } = closing(await millrace.bindUdp({ ...LOOPBACK, initializer }));
    const channel = closing(await new Bootstrap({ channel: DatagramChannel }).bind(LOOPBACK));
    const idOf = ({ content }) => content.getByte(0);
    const client = channel.chain().requester({ key: { ofRequest: idOf, ofResponse: idOf } });
    const reply = await client.request(new millrace.DatagramPacket('hello', address));
    expect([reply.content.toString(), reply.sender.port, reply.release()]).toEqual([
      'hello',
      address.port,
      true,
    ]);
  });
});

test("a pool's task finds its channel's requester, and is given the signal", async () => {
  const seen = [];
  const { address, channels } = await serve(TCP, (chain) =>
    lines(chain).respond((line) => (seen.push(line), sleep(line === 'slow' ? 30 : 0, `${line}\n`))),
  );
  const clientOf = perChannel((channel) => lines(channel.chain()).requester());
  const bootstrap = new Bootstrap({ initializer: clientOf });
  const pool = closing(new FixedChannelPool({ bootstrap, address, maxConnections: 1 }));
  const ask = (text, options) =>
    pool.use((channel, { signal }) => clientOf(channel).request(`${text}\n`, { signal }), options);

  const aborter = new AbortController();
  const slow = failureOf(ask('slow', { signal: aborter.signal }));
  await until(() => seen.length > 0);
  aborter.abort();
  expect(await slow).toMatchObject({ name: 'AbortError' });
  expect(await Promise.all(numbers(5).map((text) => ask(text)))).toEqual(numbers(5));
  expect(channels.length).toBe(1);
});
