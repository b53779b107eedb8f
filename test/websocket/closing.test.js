// The closing handshake and the heartbeat, where they meet calls, requesters and a server's close.
const { once } = require('node:events');
const { acceptWebSocket } = require('millrace/websocket');
const { deferred, nextTurn, thrownBy, until } = require('../support/helpers');
const support = require('./support');

const { BINARY, CLOSE, CONTINUATION, fakeTimers, open, PING, PONG, status, TEXT } = support;
const CLOSE_TIMEOUT = 3000;

let warnings;
beforeEach(() => {
  warnings = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
});
afterEach(() => {
  warnings.mockRestore();
  jest.useRealTimers();
});

/** A `respond` whose calls wait for `gate`, and resolve `started`. */
function slowEcho() {
  const [started, gate] = [deferred(), deferred()];
  const respond = async (message) => {
    started.resolve();
    await gate;
    return message;
  };
  return { started, gate, setUp: (chain) => chain.respond(respond) };
}

describe.each(support.ROLES)('a %s', (role) => {
  test('sends its close frame behind its messages, and keeps TCP open for the answer', async () => {
    fakeTimers();
    const { raw, socket, result: peer } = await open(role);
    const { close } = socket;
    peer.send('last');
    close(4000, 'é');
    close(4001);
    expect(await raw.nextLine()).toBe('text last');
    expect((await raw.next()).payload).toEqual(status(4000, 'é'));
    expect([peer.send('late'), raw.hasEnded]).toEqual([false, false]);
    expect(await raw.send([TEXT, 'crossed'], [PING], [CLOSE, status(4000, 'ok')]).rest()).toEqual(
      [],
    );
    expect(await socket.closed).toEqual({ code: 4000, reason: 'ok' });
    expect(warnings).not.toHaveBeenCalled();
  });

  test('refuses a code or a reason that no frame may carry', async () => {
    const { socket } = await open(role);
    for (const code of [999, 1005, 1006, 2000, 5000, 1000.5, '1000']) {
      expect(thrownBy(() => socket.close(code)).message).toMatch(/^code must be/);
    }
    expect(thrownBy(() => socket.close(1000, '€'.repeat(42))).message).toMatch(/123 bytes/);
  });

  test('finds the answer behind input that came while a call was finishing', async () => {
    fakeTimers();
    const { started, gate, setUp } = slowEcho();
    const { raw, socket } = await open(role, { setUp });
    raw.send([TEXT, 'slow']);
    await started;
    socket.close();
    await new Promise((sent) => raw.socket.write(raw.frame(TEXT, 'too late'), sent));
    await nextTurn().then(nextTurn);
    gate.resolve();
    expect([await raw.nextLine(), await raw.nextLine()]).toEqual(['text slow', 'close 1000']);
    expect(await raw.send([CLOSE, status(1000)]).rest()).toEqual([]);
    expect((await socket.closed).code).toBe(1000);
  });

  test('finishes a message that has begun', async () => {
    fakeTimers();
    const { raw, socket } = await open(role);
    await raw.send([TEXT, 'a', { fin: false }], [PING]).next();
    socket.close();
    await nextTurn();
    raw.send([CONTINUATION, 'b']);
    expect([await raw.nextLine(), await raw.nextLine()]).toEqual(['text ab', 'close 1000']);
  });

  test('gives `receive` the messages that cross its close frame', async () => {
    fakeTimers();
    const got = [];
    const { raw, socket } = await open(role, {
      setUp: (chain) => chain.receive((m) => got.push(m)),
    });
    socket.close();
    await raw.next();
    await raw.send([TEXT, 'crossed'], [CLOSE, status(1000)]).rest();
    await socket.closed;
    expect(got).toEqual(['crossed']);
  });

  test("handles every message before the peer's close frame, one slow call after another", async () => {
    const got = [];
    const receive = async (message) => got.push(await nextTurn(message));
    const setUp = (chain) => chain.receive(receive, { concurrency: 1 });
    const { raw, socket } = await open(role, { setUp });
    const sent = Array.from({ length: 50 }, (_, index) => String(index));
    raw.send(...sent.map((text) => [TEXT, text]), [CLOSE, status(1000)]).socket.end();
    expect(await socket.closed).toEqual({ code: 1000, reason: '' });
    expect(got).toEqual(sent);
  });

  test.each([
    ['a close', [CLOSE, status(1000)], 'close 1000'],
    ['a failure', [3], 'close 1002'],
  ])('answers %s behind a slow reply', async (_, last, line) => {
    fakeTimers();
    const { gate, setUp } = slowEcho();
    const { raw, channel } = await open(role, { setUp });
    raw.send([TEXT, 'slow'], last);
    await until(() => channel.isEnding);
    gate.resolve();
    expect(await raw.rest()).toEqual(['text slow', line]);
  });

  test.each(['respond', 'receive'])('aborts a call of %s that outlasts a close', async (step) => {
    fakeTimers();
    const aborted = deferred();
    const call = (_, { signal }) => once(signal, 'abort').then(() => aborted.resolve());
    const { raw, channel, socket } = await open(role, { setUp: (chain) => chain[step](call) });
    raw.send([TEXT, 'subscribe'], [CLOSE, status(1001)]);
    await until(() => channel.isEnding);
    jest.advanceTimersByTime(CLOSE_TIMEOUT);
    expect(await raw.rest()).toEqual(['close 1001']);
    await aborted;
    expect((await socket.closed).code).toBe(1001);
  });

  test('does not warn of a call that learns of the close from ready()', async () => {
    fakeTimers();
    const ended = deferred();
    const stream = async (_, { peer }) => {
      try {
        for (;;) await nextTurn(await peer.ready());
      } finally {
        ended.resolve();
      }
    };
    const { raw, channel, socket } = await open(role, { setUp: (chain) => chain.respond(stream) });
    raw.send([TEXT, 'subscribe'], [CLOSE, status(1000)]);
    await until(() => channel.isEnding);
    jest.advanceTimersByTime(CLOSE_TIMEOUT);
    await Promise.all([ended, raw.rest(), socket.closed]);
    expect(warnings).not.toHaveBeenCalled();
  });

  test('gives up on a peer that does not answer its close frame', async () => {
    fakeTimers();
    const { raw, socket, channel } = await open(role);
    socket.close();
    await raw.next();
    await until(() => channel.pendingBytes === 0);
    jest.advanceTimersByTime(CLOSE_TIMEOUT);
    expect(await raw.rest()).toEqual([]);
    expect((await socket.closed).code).toBe(1006);
  });

  test.each(['end', 'resetAndDestroy'])('reports 1006 after a bare TCP %s', async (method) => {
    const { raw, socket, errors } = await open(role);
    await raw.send([BINARY, 'half', { fin: false }], [PING], Buffer.of(0)).next();
    raw.socket[method]();
    expect((await socket.closed).code).toBe(1006);
    expect([errors, warnings.mock.calls]).toEqual([[], []]);
  });

  test.each([
    ['peer.end()', 1000, (_, { peer }) => void peer.end()],
    ['context.close()', 1000, (_, { close }) => close()],
    ['channel.close()', 1000, (_, { channel }) => void channel.close()],
    ['an error that nobody handles', 1011, () => Promise.reject(new Error('secret'))],
  ])('closes after %s with %i', async (_, code, respond) => {
    fakeTimers();
    const { raw, socket } = await open(role, { setUp: (chain) => chain.respond(respond) });
    expect((await raw.send([TEXT, 'x']).next()).payload).toEqual(status(code));
    expect(await raw.send([CLOSE, status(code)]).rest()).toEqual([]);
    expect((await socket.closed).code).toBe(code);
  });

  test("rejects pending requests at the peer's close frame", async () => {
    fakeTimers();
    const { raw, result: requester } = await open(role, { setUp: (chain) => chain.requester() });
    const first = requester.request('one');
    const second = requester.request('two').catch((error) => error.code);
    raw.send([TEXT, 'reply'], [CLOSE, status(1001)]);
    expect([await first, await second]).toEqual(['reply', 'ERR_MILLRACE_CLOSED_CHANNEL']);
    expect(await raw.rest()).toEqual(['text one', 'text two', 'close 1001']);
  });

  test('rejects pending requests with the fault that fails the connection', async () => {
    const { raw, result: requester } = await open(role, { setUp: (chain) => chain.requester() });
    const request = requester.request('one').catch((error) => error.closeCode);
    expect(await raw.send([TEXT, Buffer.of(0xff)]).rest()).toEqual(['text one', 'close 1007']);
    expect(await request).toBe(1007);
  });

  test('does not warn of a reset that answers its close frame', async () => {
    const { raw, socket } = await open(role, { setUp: (_, { close }) => close(4001) });
    expect(await raw.nextLine()).toBe('close 4001');
    raw.socket.resetAndDestroy();
    expect([(await socket.closed).code, warnings.mock.calls]).toEqual([1006, []]);
  });

  test.each(['before', 'behind'])(
    'waits for a slow `receive` to take the messages that came %s its close frame',
    async (when) => {
      fakeTimers();
      const [got, gate] = [[], deferred()];
      const receive = (message) => (got.push(message), gate);
      const setUp = (chain) => chain.receive(receive, { concurrency: 1 });
      const { raw, socket } = await open(role, { setUp });
      const send = () => (raw.send([TEXT, 'a'], [TEXT, 'b']), until(() => got.length > 0));
      if (when === 'before') await send();
      socket.close();
      if (when === 'behind') await raw.next().then(send);
      for (let i = 0; i < 3; i++)
        await nextTurn(jest.advanceTimersByTime(CLOSE_TIMEOUT)).then(nextTurn);
      gate.resolve();
      if (when === 'before') await raw.next();
      await raw.send([TEXT, 'c'], [CLOSE, status(1000)]).rest();
      expect([(await socket.closed).code, got]).toEqual([1000, ['a', 'b', 'c']]);
    },
  );

  test('does not wait for ever for a call that crosses its close frame', async () => {
    fakeTimers();
    const setUp = (chain, socket) => chain.receive(() => socket.closed);
    const { raw, socket } = await open(role, { setUp });
    socket.close();
    await raw.next();
    await raw.send([TEXT, 'crossed'], [CLOSE, status(1000)]).rest();
    jest.advanceTimersByTime(CLOSE_TIMEOUT);
    expect((await socket.closed).code).toBe(1000);
  });

  test('gives up in the end on a `receive` that is stuck', async () => {
    fakeTimers();
    const gate = deferred();
    const setUp = (chain) => chain.receive(() => gate, { concurrency: 1 });
    const { raw, socket, channel } = await open(role, { setUp, pingInterval: 0 });
    raw.send([TEXT, 'a'], [TEXT, 'b']);
    await until(() => channel.isReadingPaused);
    socket.close();
    for (let i = 0; i < 10; i++)
      await nextTurn(jest.advanceTimersByTime(CLOSE_TIMEOUT)).then(nextTurn);
    expect(await raw.nextLine()).toBe('close 1000');
    gate.resolve();
  });

  test('pings every 30 s, and closes a peer that has stopped answering', async () => {
    fakeTimers();
    const { raw, socket } = await open(role);
    for (let beats = 0; beats < 2; beats++) {
      jest.advanceTimersByTime(30_000);
      expect(await raw.nextLine()).toBe('ping ');
      await raw.send([PONG], [TEXT, 'sync']).next();
    }
    jest.advanceTimersByTime(30_000);
    expect(await raw.nextLine()).toBe('ping ');
    jest.advanceTimersByTime(60_000);
    expect(await socket.closed).toEqual({
      code: 1006,
      reason: expect.stringMatching(/pingInterval/),
    });
  });

  test('puts off idleTimeout for a push, and not for pings and pongs', async () => {
    fakeTimers();
    const setUp = (chain) => chain.respond((message) => message, { idleTimeout: 80_000 });
    const { raw, channel, result: peer } = await open(role, { setUp });
    for (let beat = 1; beat <= 4; beat++) {
      jest.advanceTimersByTime(30_000);
      expect(await raw.nextLine()).toBe('ping ');
      if (beat === 2) peer.send('push');
      if (beat === 2) expect(await raw.nextLine()).toBe('text push');
      expect(await raw.send([PING]).nextLine()).toBe('pong ');
      await until(() => !channel.unacknowledgedBytes);
    }
    jest.advanceTimersByTime(19_000);
    expect(channel.isEnding).toBe(false);
    jest.advanceTimersByTime(11_000);
    let line;
    do line = await raw.nextLine();
    while (line === 'ping ');
    expect(line).toBe('close 1000');
  });

  test('does not blame the peer for a pong that it has not read itself', async () => {
    fakeTimers();
    const [started, gate] = [deferred(), deferred()];
    const respond = () => (started.resolve(), gate);
    const setUp = (chain) => chain.respond(respond, { concurrency: 1 });
    const { raw, channel } = await open(role, { setUp, pingInterval: 100 });
    raw.send([TEXT, 'slow']);
    await started;
    jest.advanceTimersByTime(1000);
    expect(channel.isOpen).toBe(true);
  });

  test('closes a peer that has stopped reading', async () => {
    fakeTimers();
    const { raw, socket, channel } = await open(role, { pingInterval: 100 });
    raw.socket.pause();
    channel.writeAndFlush(Buffer.alloc(2 ** 24)).addListener(() => {});
    while (channel.isOpen) await nextTurn(jest.advanceTimersByTime(100));
    expect((await socket.closed).reason).toMatch(/pingInterval/);
  });
});

test("a server's close finishes the calls, and sends 1001", async () => {
  const { started, gate, setUp } = slowEcho();
  const { raw, server, channel } = await open('server', { setUp });
  raw.send([TEXT, 'slow']);
  await started;
  const closed = server.close();
  await until(() => channel.isEnding);
  gate.resolve();
  expect([await raw.nextLine(), await raw.nextLine()]).toEqual(['text slow', 'close 1001']);
  expect(await raw.send([CLOSE, status(1001)]).rest()).toEqual([]);
  await closed;
});

test("a server's close during a handshake sends 1001", async () => {
  const [started, gate] = [deferred(), deferred()];
  const server = await support.serve(async (request, { channel }) => {
    started.resolve(channel);
    await gate;
    return acceptWebSocket(request, (chain) => chain.receive(() => {}));
  });
  const raw = support.dial(server).send(support.upgradeRequest());
  const channel = await started;
  const closed = server.close();
  await until(() => channel.isEnding);
  gate.resolve();
  expect((await raw.head()).line).toMatch(' 101 ');
  expect(await raw.nextLine()).toBe('close 1001');
  await raw.send([CLOSE, status(1001)]).rest();
  await closed;
});

test("a server's close does not wait for a setUp that only awaits it", async () => {
  const server = await support.serve((request) =>
    acceptWebSocket(request, (_, socket) => socket.closed),
  );
  const raw = support.dial(server).send(support.upgradeRequest());
  await raw.head();
  const closed = server.close({ timeout: 600_000 });
  expect(await raw.nextLine()).toBe('close 1001');
  await raw.send([CLOSE, status(1001)]).rest();
  await closed;
});

test('a refusal does not hold up a server that is closing', async () => {
  fakeTimers();
  const [began, gate] = [deferred(), deferred()];
  const setUp = async ({ channel }, socket) => {
    began.resolve(channel);
    await gate;
    socket.close(4001);
    await socket.closed;
  };
  const server = await support.serve((request) => acceptWebSocket(request, setUp));
  const raw = support.dial(server).send(support.upgradeRequest(), [TEXT, 'early']);
  const [channel] = await Promise.all([began, raw.head()]);
  const closed = server.close();
  await until(() => channel.isEnding);
  gate.resolve();
  expect(await raw.nextLine()).toBe('close 1001');
  await raw.send([CLOSE, status(1001)]).rest();
  await closed;
});

test.each([
  ['throws', () => JSON.parse('{')],
  ['rejects', async () => JSON.parse('{')],
])('a setUp that %s closes with 1011', async (_, setUp) => {
  const server = await support.serve((request) => acceptWebSocket(request, setUp));
  const raw = support.dial(server).send(support.upgradeRequest(), [TEXT, 'early']);
  await raw.head();
  expect(await raw.nextLine()).toBe('close 1011');
  expect(await raw.send([CLOSE, status(1011)]).rest()).toEqual([]);
});
