// Who gets a session, how long it lasts, and which thread has it.
const { rmSync, writeFileSync } = require('node:fs');
const { join } = require('node:path');
const { bindUdp, bindUdpSessions, PooledByteBufAllocator, StringDecoder } = require('millrace');
const { realClock } = require('../../../dist/common/timers');
const { closing } = require('../../support/closing');
const { numbers } = require('../../support/datagrams');
const { deferred, inChild, until } = require('../../support/helpers');
const { nativeOnly } = require('../../support/transports');
const { scratch, served, total } = require('../support');
const { clientOf, numbering, serve, watchWarnings } = require('./support');

const MODULE = join(__dirname, '../fixtures/sessions.js');
const warnings = watchWarnings();

describe('accept', () => {
  test('opens a session, refuses one, or answers with no session', async () => {
    const verdicts = {
      text: () => 'cookie',
      array: () => Uint8Array.of(65),
      buffer: ({ content }) => content.alloc.buffer().writeString('new'),
      same: ({ content }) => content,
      slice: ({ content }) => content.slice(0, 2),
      no: () => false,
      yes: ({ content }) => content.readByte() > 0,
    };
    const accept = jest.fn((packet) => verdicts[packet.content.toString()](packet));
    const { address, sessions, stats } = await serve(numbering, { accept });
    const client = await clientOf(address);
    await client.tell(...Object.keys(verdicts), 'no');
    expect(await client.hear(7)).toEqual(['cookie', 'A', 'new', 'same', 'sl', '1 yes', '2 no']);
    expect([sessions.length, accept.mock.calls.length]).toEqual([1, 7]);
    expect(accept.mock.calls[0][0].sender).toMatchObject(client.address);
    expect(await stats()).toMatchObject({ sessions: 1, refused: 1, challenged: 5 });
  });

  test.each([
    ['throws', () => JSON.parse('{'), 'JSON'],
    ['returns nothing', () => {}, 'The result of accept() must be true, false or bytes'],
    ['is async', () => Promise.reject(new Error('late')), 'not a promise'],
    ['returns a packet', (packet) => packet.reply(packet.content.copy()), 'but is DatagramPacket'],
    ['releases the packet', (packet) => packet.release(), 'release'],
  ])('that %s refuses, with a warning', async (_, accept, message) => {
    const { address, sessions, counted } = await serve(numbering, { accept });
    await (await clientOf(address)).tell('x');
    await counted('refused', 1);
    expect(sessions).toEqual([]);
    expect(warnings.map((each) => each.message)).toEqual([expect.stringContaining(message)]);
  });
});

describe('limits', () => {
  test('a full table refuses newcomers on all sockets of the thread, and evicts nobody', async () => {
    const { server, address, sessions } = await serve(numbering, { maxSessions: 2, sockets: 4 });
    const [a, b, ...others] = await Promise.all(numbers(12).map(() => clientOf(address)));
    await a.ask('x');
    await b.ask('x');
    for (const other of others) await other.tell('x');
    await until(async () => total(await server.stats(), 'refused') === 10);
    expect([await a.ask('y'), await b.ask('y')]).toEqual(['2 y', '2 y']);
    await sessions[0].close();
    expect(await others[0].ask('z')).toBe('1 z');
  });

  test.each([
    [128, 10],
    [5, 60_000],
  ])('a busy session keeps %i datagrams of %i bytes, and stops no other', async (kept, size) => {
    const gate = deferred();
    const seen = [];
    const take = (bytes) => {
      if (bytes.toString() === 'ping') return 'pong';
      seen.push(bytes.toString().trim());
      return gate;
    };
    const { address, sessions, counted, stats } = await serve(
      (channel) => channel.chain().respond(take),
      { options: { maxConcurrency: 1 } },
    );
    const [busy, other] = [await clientOf(address), await clientOf(address)];
    for (const each of numbers(kept + 4)) {
      await busy.tell(each.padEnd(size));
      if (size > 10) await counted('received', Number(each) + 1);
    }
    expect(await other.ask('ping')).toBe('pong');
    expect([sessions[0].droppedDatagrams, (await stats()).dropped]).toEqual([3, 3]);
    gate.resolve();
    await until(() => seen.length === kept + 1);
    expect(seen).toEqual(numbers(kept + 1));
  });

  test('the sessions of a thread together keep at most 32 MiB waiting', async () => {
    const { address, stats } = await serve((channel) => {
      if (channel.remoteAddress.host === '127.0.0.1') numbering(channel);
      else channel.setOption('autoRead', false);
    });
    const established = await clientOf(address);
    const datagram = Buffer.alloc(64_000);
    for (let i = 0; i < 140; i++) {
      const client = await clientOf(address, { host: '127.0.0.2' });
      for (let pair = 0; pair < 2; pair++) {
        const answered = new Promise((resolve) => established.socket.once('message', resolve));
        await client.tell(datagram, datagram);
        await Promise.all([established.tell('x'), answered]);
      }
    }
    const kept = Math.ceil(2 ** 25 / (64_000 + 256));
    expect(await stats()).toMatchObject({ dropped: 560 - kept, kernelDrops: 0 });
  });

  test('busy sessions leave most of a small pool to the others', async () => {
    const allocator = new PooledByteBufAllocator({ maxMemory: 2 ** 20 });
    const { address, stats } = await serve(
      (channel) => {
        if (channel.remoteAddress.host === '127.0.0.1') numbering(channel);
        else channel.setOption('autoRead', false);
      },
      { options: { allocator } },
    );
    const established = await clientOf(address);
    for (let i = 1; i <= 20; i++) {
      await (await clientOf(address, { host: '127.0.0.2' })).tell(Buffer.alloc(64_000));
      expect(await established.ask('x')).toBe(`${i} x`);
    }
    expect(await stats()).toMatchObject({ dropped: 15, discarded: 0 });
  });

  test.each([
    ['throws', () => JSON.parse('{')],
    ['rejects', () => Promise.reject(new Error('no such player'))],
  ])('an initializer that %s costs only its own session', async (_, fail) => {
    const exceptionCaught = jest.fn();
    const { address, counted, stats } = await serve(({ pipeline }) => {
      pipeline.addLast({ exceptionCaught });
      return fail();
    });
    await (await clientOf(address)).tell('x');
    await counted('dropped', 1);
    expect(await stats()).toMatchObject({ sessions: 0, accepted: 1 });
    expect(exceptionCaught).toHaveBeenCalledTimes(1);
  });

  test('senders whose hashes collide are told apart, and can leave in any order', async () => {
    const random = jest.spyOn(crypto, 'getRandomValues').mockImplementation((zeros) => zeros);
    const { address, sessions } = await serve(numbering);
    expect(random).toHaveBeenCalled();
    random.mockRestore();
    const clients = [await clientOf(address), await clientOf(address)];
    const { port } = clients[0].address;
    for (const host of ['127.0.0.2', '127.0.0.3'])
      clients.push(await clientOf(address, { host, port }));
    const open = new Set(clients);
    for (const [round, leaving] of [1, 3, 0, 2].entries()) {
      for (const client of open) expect(await client.ask('x')).toBe(`${round + 1} x`);
      await sessions[leaving].close();
      open.delete(clients[leaving]);
    }
    expect(sessions).toHaveLength(4);
  });
});

describe('expiry', () => {
  beforeEach(() => jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate'] }));
  afterEach(() => jest.useRealTimers());

  test('comes after 60 s of silence, whatever the server sends', async () => {
    const { address, sessions, stats } = await serve(numbering);
    const [quiet, talking] = [await clientOf(address), await clientOf(address)];
    await talking.ask('x');
    await quiet.ask('x');
    jest.advanceTimersByTime(59_999);
    await sessions[1].writeAndFlush('tick');
    await talking.ask('y');
    expect((await stats()).expired).toBe(0);
    jest.advanceTimersByTime(1);
    await sessions[1].closeFuture;
    expect(await stats()).toMatchObject({ sessions: 1, expired: 1 });
    await quiet.hear(2);
    expect([await quiet.ask('z'), await talking.ask('z')]).toEqual(['1 z', '3 z']);
  });

  test('has one timer, and spreads many sessions over several turns', async () => {
    const { address, sessions, counted } = await serve(numbering, { idleTimeout: 1000 });
    const clients = await Promise.all(numbers(150).map(() => clientOf(address)));
    await Promise.all(clients.map((client) => client.ask('x')));
    expect(jest.getTimerCount()).toBe(1);
    jest.advanceTimersByTime(1000);
    expect(sessions.filter(({ isOpen }) => !isOpen)).toHaveLength(64);
    await counted('sessions', 0);
    await counted('expired', 150);
  });

  test('spares a slow call, but not an initializer that never finishes', async () => {
    const gate = deferred();
    const { address, sessions, counted } = await serve(
      (channel) => (sessions.length === 1 ? channel.chain().respond(() => gate) : gate),
      { idleTimeout: 1000 },
    );
    const [slow, stuck] = [await clientOf(address), await clientOf(address)];
    await slow.tell('x');
    await stuck.tell('x');
    await counted('received', 2);
    jest.advanceTimersByTime(5000);
    expect(sessions.map(({ isOpen, isEnding }) => isOpen && !isEnding)).toEqual([true, false]);
    gate.resolve('done');
    expect(await slow.hear(1)).toEqual(['done']);
    jest.advanceTimersByTime(1000);
    await sessions[0].closeFuture;
  });

  test("spares a hand-over's slow setUp, but not for ever", async () => {
    const [began, gate] = [deferred(), deferred()];
    const setUp = async (chain) => {
      began.resolve();
      chain.channel.writeAndFlush(await gate);
      await chain.channel.closeFuture;
    };
    const initializer = (channel) => {
      const login = new StringDecoder();
      channel
        .chain()
        .add(login)
        .receive((_, { handOver }) => handOver(login, setUp));
    };
    const { address, sessions } = await serve(initializer, { idleTimeout: 1000 });
    const client = await clientOf(address);
    await client.tell('x');
    await began;
    jest.advanceTimersByTime(5000);
    expect(sessions[0].isOpen && !sessions[0].isEnding).toBe(true);
    gate.resolve('welcome');
    expect(await client.hear(1)).toEqual(['welcome']);
    jest.advanceTimersByTime(32_000);
    await sessions[0].closeFuture;
  });

  test('sends what was written, and rejects a request that has no reply', async () => {
    let answer;
    const { address, sessions } = await serve((channel) => {
      answer = channel
        .chain()
        .requester({ key: { ofRequest: String, ofResponse: String } })
        .request('name?')
        .catch(({ code }) => code);
    });
    const client = await clientOf(address);
    await client.ask('x');
    sessions[0].write('unflushed');
    jest.advanceTimersByTime(60_000);
    expect(await answer).toMatch('CLOSED_CHANNEL');
    expect(await client.hear(2)).toEqual(['name?', 'unflushed']);
  });

  test("is off with 0, and a chain's own idleTimeout still ends a session", async () => {
    const { address, sessions, stats } = await serve(
      (channel) => channel.chain().respond(() => 'ok', { idleTimeout: 100_000 }),
      { idleTimeout: 0 },
    );
    await (await clientOf(address)).ask('x');
    jest.advanceTimersByTime(90_000);
    expect(sessions[0].isEnding).toBe(false);
    jest.advanceTimersByTime(30_000);
    await sessions[0].closeFuture;
    expect((await stats()).expired).toBe(0);
  });
});

describe('threads', () => {
  async function threaded(bind, data, onWorkerError) {
    const config = { host: '127.0.0.1', initializer: MODULE, threads: 3, data, onWorkerError };
    return closing(await bind(config));
  }

  test('use the accept of the module', async () => {
    const server = await threaded(bindUdpSessions, { answer: 'cookie' });
    const client = await clientOf(server.address);
    expect(await client.ask('knock')).toBe('cookie');
    await client.ask('x');
    expect(JSON.parse(await client.ask('knock')).count).toBe(2);
    const stats = await server.stats();
    expect([stats.length, total(stats, 'sessions')]).toEqual([served(3), 1]);
  });

  nativeOnly('A portable server has one socket');
  test.each([
    ['bindUdp', bindUdp],
    ['bindUdpSessions', bindUdpSessions],
  ])("%s moves no sender at a worker's death, however late the next one is", async (_, bind) => {
    const brokenWhile = scratch('broken');
    const reports = [];
    const server = await threaded(bind, { brokenWhile }, (error) => reports.push(error));
    const clients = await Promise.all(numbers(60).map(() => clientOf(server.address)));
    const survey = (some) => Promise.all(some.map(async (each) => JSON.parse(await each.ask('x'))));
    const threadsOf = async (some) => (await survey(some)).map(({ threadId }) => threadId);
    const indexes = (await survey(clients)).map(({ index }) => index);
    const healthy = clients.filter((_, i) => indexes[i] !== 0);
    const victims = clients.filter((_, i) => indexes[i] === 0);
    const before = await threadsOf(healthy);

    const timers = jest.spyOn(realClock, 'after');
    writeFileSync(brokenWhile, '');
    await victims[0].tell('exit');
    await until(() => reports.length >= 1);
    const waiting = survey(victims);
    expect(await threadsOf(healthy)).toEqual(before);
    await until(() => reports.length >= 2);
    // Only a server without sessions would give the socket up, if its workers went on failing.
    expect(timers.mock.calls.some(([delay]) => delay === 3000)).toBe(bind === bindUdp);
    timers.mockRestore();
    rmSync(brokenWhile);
    expect((await waiting).map(({ index }) => index)).toEqual(victims.map(() => 0));
    expect(await threadsOf(healthy)).toEqual(before);
    if (bind === bindUdpSessions) expect(total(await server.stats(), 'sessions')).toBe(60);
  });
});

describe('options', () => {
  test.each([
    [{ idleTimeout: -1 }, 'idleTimeout'],
    [{ maxSessions: 0 }, 'maxSessions'],
    [{ accept: true }, 'accept'],
    [{ accept() {}, threads: 2 }, 'accept'],
    [{ balance: 'random' }, 'balance'],
    [{ fd: 0, threads: 2 }, 'fd'],
    [{ options: { noDelay: true } }, 'noDelay'],
    [{ path: '/tmp/x' }, 'path'],
  ])('%j is refused', async (config, option) => {
    const binding = bindUdpSessions({ initializer: MODULE, ...config });
    await expect(binding).rejects.toMatchObject({ code: 'ERR_MILLRACE_INVALID_OPTION', option });
  });

  test("a cluster's shared socket is refused, since it would split each sender", async () => {
    const main = async () => {
      const cluster = require('node:cluster');
      const source = `require('millrace').bindUdpSessions({ host: '127.0.0.1', initializer() {} })
        .catch((error) => process.send(error.option, () => process.exit()))`;
      cluster.setupPrimary({ exec: source, execArgv: ['-e'] });
      return (await require('node:events').once(cluster.fork(), 'message'))[0];
    };
    expect(await inChild(main)).toBe('reusePort');
  });
});
