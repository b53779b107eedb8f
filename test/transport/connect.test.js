const { getEventListeners } = require('node:events');
const { SocketChannel } = require('millrace');
const { closing } = require('../support/closing');
const { deferred, inChild, nextTurn, openSockets, until } = require('../support/helpers');
const streams = require('../support/streams');

const { connect, failureOf, listen, netListen, readFrom, Recorder } = streams;
const { unresponsive } = streams;

/** A lookup that gives every name these addresses. */
const resolvingTo =
  (...hosts) =>
  (name, options, callback) =>
    callback(
      null,
      hosts.map((address) => ({ address, family: address.includes(':') ? 6 : 4 })),
    );

/** The test holds this port on 127.0.0.1, so that on 127.0.0.2 and on it is refused. */
async function heldPort() {
  return (await netListen()).address.port;
}

function recorded(options) {
  const [channel, seen] = [closing(new SocketChannel(options)), new Recorder()];
  channel.pipeline.addLast(seen);
  return { channel, seen };
}

test.each([
  ['127.0.0.1', 'IPv4'],
  ['::1', 'IPv6'],
])('a connection to %s knows both addresses, also after the close', async (host, family) => {
  const { address, peers } = await netListen({ host, port: 0 });
  const { channel } = await connect(address);
  const { remotePort } = await until(() => peers[0]);
  await channel.close();
  expect(channel.remoteAddress).toEqual({ ...address, family });
  expect(channel.localAddress).toEqual({ host, port: remotePort, family });
  expect(channel.parent).toBeUndefined();
});

test('the promise completes before channelActive, and earlier writes are sent', async () => {
  const { address, peers } = await netListen();
  const { channel, seen } = recorded();
  const connected = channel.connect(address).addListener(() => seen.events.push('connected'));
  channel.writeAndFlush('early');
  await connected;
  expect(seen.events.slice(2)).toEqual(['connected', 'channelActive']);
  expect(String(await readFrom(await until(() => peers[0]), 5))).toBe('early');
});

test('a refusal has the code and the address, and the channel is never active', async () => {
  const port = await heldPort();
  const { channel, seen } = recorded();
  expect(await failureOf(channel.connect({ host: '127.0.0.2', port }))).toMatchObject({
    code: 'ECONNREFUSED',
    syscall: 'connect',
    address: '127.0.0.2',
    port,
  });
  await seen.saw('handlerRemoved');
  expect(seen.events.slice(1, -1)).toEqual(['channelRegistered', 'channelUnregistered']);
});

test('a second connect fails and leaves the first alone', async () => {
  const { address } = await netListen();
  const { channel } = recorded();
  const first = channel.connect(address);
  expect((await failureOf(channel.connect(address))).code).toBe('ERR_MILLRACE_ILLEGAL_STATE');
  await first;
  expect((await failureOf(channel.connect(address))).code).toBe('ERR_MILLRACE_ILLEGAL_STATE');
  expect(channel.isActive).toBe(true);
});

test('a malformed address fails the bind or connect, and another can follow', async () => {
  const { address } = await netListen();
  const { channel } = recorded();
  for (const operation of ['connect', 'bind']) {
    const failure = await failureOf(channel[operation]({ host: '127.0.0.1', port: 65536 }));
    expect(failure.code).toBe('ERR_MILLRACE_OUT_OF_RANGE');
  }
  await channel.bind({ host: '127.0.0.3', port: 0 });
  await channel.connect(address);
  expect(channel.localAddress.host).toBe('127.0.0.3');
  await channel.close();
  expect((await failureOf(channel.bind(address))).code).toBe('ERR_MILLRACE_CLOSED_CHANNEL');
});

test('an option that is set while connecting reaches the socket', async () => {
  const { channel } = recorded();
  const connected = channel.connect((await netListen()).address);
  channel.setOption('ttl', 7);
  await connected;
  expect(channel.getOption('ttl')).toBe(7);
});

describe('by name', () => {
  test('uses the system’s resolver by default', async () => {
    const { channel } = await connect({ host: 'localhost', port: await heldPort() });
    expect(channel.remoteAddress.host).toBe('127.0.0.1');
  });

  test('tries each address in turn', async () => {
    const lookup = resolvingTo('127.0.0.2', '127.0.0.3', '127.0.0.1');
    const { channel, seen } = await connect({ host: 'db', port: await heldPort() }, { lookup });
    expect([channel.remoteAddress.host, seen.errors]).toEqual(['127.0.0.1', []]);
  });

  test('gives every failure if none works', async () => {
    const lookup = resolvingTo('127.0.0.2', '127.0.0.3');
    const failure = await failureOf(connect({ host: 'db', port: await heldPort() }, { lookup }));
    expect(failure).toMatchObject({
      code: 'ECONNREFUSED',
      errors: [{ address: '127.0.0.2' }, { address: '127.0.0.3' }],
    });
  });

  test('leaves a silent address after its share of the time', async () => {
    const { port } = (await unresponsive()).address;
    await netListen({ host: '127.0.0.2', port });
    const lookup = resolvingTo('127.0.0.1', ...Array(20).fill('127.0.0.2'));
    const { channel } = await connect({ host: 'db', port }, { lookup });
    expect(channel.remoteAddress.host).toBe('127.0.0.2');
  });

  test.each([
    ['fails', (name, options, callback) => callback(new Error('no such name')), /no such name/],
    ['throws', () => JSON.parse('{'), /JSON/],
    ['finds nothing', resolvingTo(), /gave no address/],
  ])('fails if the lookup %s', async (_, lookup, message) => {
    expect((await failureOf(connect({ host: 'db', port: 1 }, { lookup }))).message).toMatch(
      message,
    );
  });

  test('opens nothing for an answer that comes after the end', async () => {
    const port = await heldPort();
    const [answer, sockets] = [deferred(), openSockets()];
    const lookup = (name, options, callback) => answer.resolve(callback);
    await failureOf(connect({ host: 'db', port }, { lookup, options: { connectTimeout: 1 } }));
    (await answer)(null, '127.0.0.1', 4);
    await nextTurn();
    expect(openSockets()).toBe(sockets);
  });
});

describe('localAddress', () => {
  test('is where the peer sees the connection come from', async () => {
    const { address, peers } = await netListen();
    await connect(address, { localAddress: { host: '127.0.0.4', port: 0 } });
    expect((await until(() => peers[0])).remoteAddress).toBe('127.0.0.4');
  });

  test.each([
    ['127.0.0.1', { port: 0 }],
    ['::1', { port: 0 }],
    ['127.0.0.1', { host: 'me', port: 0 }],
    ['::1', { host: 'me', port: 0 }],
  ])('takes the family of %s where it is %j', async (host, localAddress) => {
    const { address } = await netListen({ host, port: 0 });
    const lookup = resolvingTo('::1', '127.0.0.1');
    expect((await connect(address, { localAddress, lookup })).channel.localAddress.host).toBe(host);
  });

  test('fails the connect if it is in use', async () => {
    const { address } = await netListen();
    const failure = await failureOf(connect(address, { localAddress: address }));
    expect(failure).toMatchObject({ code: 'EADDRINUSE', syscall: 'bind' });
  });

  test('is looked up within the timeout', async () => {
    const localAddress = { host: 'me', port: 0 };
    const config = { localAddress, lookup() {}, options: { connectTimeout: 1 } };
    const failure = await failureOf(connect((await netListen()).address, config));
    expect(failure.code).toBe('ERR_MILLRACE_CONNECT_TIMEOUT');
  });
});

describe('a connect that gets no answer', () => {
  test('times out, and names the address', async () => {
    const { address } = await unresponsive();
    expect(await failureOf(connect(address, { options: { connectTimeout: 30 } }))).toMatchObject({
      code: 'ERR_MILLRACE_CONNECT_TIMEOUT',
      message: `No connection to 127.0.0.1:${address.port} after 30 ms`,
    });
  });

  test('is idle, and fails once when the channel is closed', async () => {
    const { channel, seen } = recorded();
    const failure = failureOf(channel.connect((await unresponsive()).address));
    await streams.expectIdle();
    await channel[Symbol.asyncDispose]();
    expect([(await failure).code, seen.errors]).toEqual(['ERR_MILLRACE_CLOSED_CHANNEL', []]);
  });

  test('leaves no timer to keep the process alive', async () => {
    const { address } = await unresponsive();
    const resources = await inChild(
      async ({ SocketChannel }, peer) => {
        const channel = new SocketChannel();
        channel.connect(peer).catch(() => {});
        await channel[Symbol.asyncDispose]();
        return process.getActiveResourcesInfo();
      },
      { argument: address },
    );
    expect(resources).not.toContain('Timeout');
  });

  test('is given up by a signal, which many can share through one listener', async () => {
    const { address } = await unresponsive();
    const controller = new AbortController();
    const { signal } = controller;
    const failures = Array.from({ length: 20 }, () => failureOf(connect(address, { signal })));
    expect(getEventListeners(signal, 'abort')).toHaveLength(1);
    controller.abort('why');
    const aborted = { name: 'AbortError', code: 'ABORT_ERR', cause: 'why' };
    expect(await Promise.all(failures)).toMatchObject(Array(20).fill(aborted));
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });
});

test('a signal that has aborted starts nothing, and a later abort closes nothing', async () => {
  const { address } = await listen();
  const [initializer, controller] = [jest.fn(), new AbortController()];
  const failure = await failureOf(connect(address, { initializer, signal: AbortSignal.abort() }));
  expect([failure.code, initializer.mock.calls]).toEqual(['ABORT_ERR', []]);
  const { channel } = await connect(address, { signal: controller.signal });
  expect(getEventListeners(controller.signal, 'abort')).toEqual([]);
  controller.abort();
  expect(channel.isActive).toBe(true);
});
