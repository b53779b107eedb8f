const { AsyncLocalStorage } = require('node:async_hooks');
const diagnostics = require('node:diagnostics_channel');
const { EventEmitter, getEventListeners, once } = require('node:events');
const { inherits } = require('node:util');
const { nextTurn, thrownBy } = require('../../support/helpers');
const { closed, describeBoth, describeNewer, eventsOf, HOST, receive, send } = require('./support');
const { nativeOnlyFile } = require('../../support/transports');

nativeOnlyFile("On the portable transport millrace/dgram is Node's own");

const failure = Object.assign(new Error('no such name'), { code: 'ENOTFOUND' });
const failingLookup = (host, family, done) =>
  process.nextTick(done, /^[\d.]+$/.test(host) ? null : failure, host);

describeBoth(({ dgram, track, create, bound }) => {
  test.each([
    [[], '0.0.0.0'],
    [[0], '0.0.0.0'],
    [['0', HOST], HOST],
    [[undefined, HOST], HOST],
    [[null, ''], '0.0.0.0'],
    [[0, 'localhost'], HOST],
    [[{}], '0.0.0.0'],
    [[{ port: 0, address: HOST, exclusive: true, fd: -1 }], HOST],
  ])('bind(...%j) calls back on the socket, after the earlier listeners', async (args, address) => {
    const socket = create();
    const events = eventsOf(socket);
    const called = new Promise((resolve) => {
      const result = socket.bind(...args, function (...given) {
        resolve({ isThis: this === socket, given, events: [...events] });
      });
      expect(result).toBe(socket);
      expect(events).toEqual([]);
    });
    expect(await called).toEqual({ isThis: true, given: [], events: ['listening'] });
    expect(socket.address()).toEqual({ address, family: 'IPv4', port: expect.any(Number) });
    expect(socket.listenerCount('listening')).toBe(1);
  });

  test('a failed bind is an event, forgets its callback and sends, and can be repeated', async () => {
    const holder = await bound();
    const { port } = holder;
    const socket = create();
    const forgotten = jest.fn();
    socket.bind(port, HOST, forgotten).send('lost', port, HOST, forgotten);
    const [error] = await once(socket, 'error');
    expect({ ...error, message: error.message }).toEqual({
      message: `bind EADDRINUSE ${HOST}:${port}`,
      code: 'EADDRINUSE',
      errno: -98,
      syscall: 'bind',
      address: HOST,
      port,
    });
    socket.bind(0, HOST).send('kept', port, HOST);
    expect(await receive(holder, 1)).toEqual(['kept']);
    expect(forgotten).not.toHaveBeenCalled();
  });

  test.each([
    ['udp4', '::1', {}, 'EINVAL'],
    ['udp6', HOST, {}, 'EINVAL'],
    ['udp4', '192.0.2.1', {}, 'EADDRNOTAVAIL'],
    ['udp4', HOST, { ipv6Only: true }, 'EINVAL'],
    ['udp4', 'name', { lookup: failingLookup }, 'ENOTFOUND'],
  ])('a %s socket cannot bind %s with %j', async (type, address, options, code) => {
    const [error] = await once(create({ type, ...options }).bind(0, address), 'error');
    expect(error.code).toBe(code);
  });

  test('reuseAddr shares a port, and ipv6Only leaves it to IPv4', async () => {
    const first = await bound({ reuseAddr: true });
    await once(create({ reuseAddr: true }).bind(first.port, HOST), 'listening');
    const { port } = await bound();
    const [error] = await once(create({ type: 'udp6' }).bind(port), 'error');
    expect(error.code).toBe('EADDRINUSE');
    const only = create({ type: 'udp6', ipv6Only: true }).bind(port);
    await once(only, 'listening');
    expect(only.address()).toEqual({ address: '::', family: 'IPv6', port });
  });

  test('connect binds first, hears only its peer, and is undone by disconnect', async () => {
    const [peer, stranger] = [await bound(), await bound()];
    const socket = create();
    const events = eventsOf(socket);
    await new Promise((resolve) => socket.connect(String(peer.port), resolve));
    expect(events).toEqual(['listening', 'connect']);
    expect(socket.remoteAddress()).toEqual({ address: HOST, family: 'IPv4', port: peer.port });

    const heard = receive(socket, 1);
    await send(stranger, 'stranger', socket.address().port);
    peer.send('peer', socket.address().port);
    expect(await heard).toEqual(['peer']);

    const arrived = Promise.all([receive(peer, 1), receive(stranger, 1)]);
    socket.send('before');
    socket.disconnect();
    socket.send('after', stranger.port);
    expect(await arrived).toEqual([['before'], ['after']]);
  });

  test('a failed connect goes to its callback, or else is an event, and can be repeated', async () => {
    const { port } = await bound();
    const socket = create({ lookup: failingLookup });
    const events = eventsOf(socket);
    expect(await new Promise((resolve) => socket.connect(port, 'name', resolve))).toBe(failure);
    socket.connect(port, 'name');
    expect((await once(socket, 'error'))[0]).toBe(failure);
    socket.connect(port, HOST);
    await once(socket, 'connect');
    expect(events).toEqual(['listening', 'error', 'connect']);
  });

  test('a connected socket reports that its peer has gone, and works when it is back', async () => {
    const [peer, socket] = [await bound(), await bound()];
    await new Promise((resolve) => socket.connect(peer.port, HOST, resolve));
    // Connected elsewhere, the peer keeps its port and yet refuses the datagram.
    const { port } = await bound();
    await new Promise((resolve) => peer.connect(port, HOST, resolve));
    socket.send('refused');
    const [error] = await once(socket, 'error');
    expect({ ...error }).toEqual({ code: 'ECONNREFUSED', errno: -111, syscall: 'recvmsg' });
    await closed(peer);
    const back = create().bind(peer.port, HOST, () => socket.send('again'));
    expect(await receive(back, 1)).toEqual(['again']);
  });

  test('close frees the port at once, and says so in the next tick', async () => {
    const socket = await bound();
    const events = eventsOf(socket);
    expect(socket.close(() => events.push('callback'))).toBe(socket);
    const next = create().bind(socket.port, HOST);
    expect(events).toEqual([]);
    await once(next, 'listening');
    expect(events).toEqual(['close', 'callback']);
    expect([socket.ref(), socket.unref()].every((each) => each === socket)).toBe(true);
  });

  test('close stops a bind under way, but waits behind calls that need one', async () => {
    const [alone, waiting] = [create(), create()];
    const events = [eventsOf(alone), eventsOf(waiting)];
    waiting.send('x', (await bound()).port);
    alone.bind(0, HOST);
    await closed(alone);
    const queued = create();
    events.push(eventsOf(queued));
    queued.connect(waiting.address().port);
    await closed(queued);
    await nextTurn();
    expect(events).toEqual([['close'], ['listening'], ['listening', 'close']]);
  });

  test('a signal closes the socket, and is let go by a close', async () => {
    const controller = new AbortController();
    const { signal } = controller;
    await closed(create({ signal }));
    expect(getEventListeners(signal, 'abort')).toHaveLength(0);
    const socket = await bound({ signal });
    controller.abort();
    await Promise.all([once(socket, 'close'), once(create({ signal }), 'close')]);
    expect(thrownBy(() => socket.address()).code).toBe('ERR_SOCKET_DGRAM_NOT_RUNNING');
  });

  test('buffer sizes are set by options and methods, and read back doubled', async () => {
    const socket = await bound({ recvBufferSize: 10_000, sendBufferSize: 12_000 });
    expect([socket.getRecvBufferSize(), socket.getSendBufferSize()]).toEqual([20_000, 24_000]);
    socket.setRecvBufferSize(14_000);
    socket.setSendBufferSize(16_000);
    expect([socket.getRecvBufferSize(), socket.getSendBufferSize()]).toEqual([28_000, 32_000]);
  });

  test('a class can extend Socket, and sees the implicit bind', async () => {
    class Counting extends dgram.Socket {
      state = { binds: 0 };
      handle = 'mine';
      bind(...args) {
        this.state.binds++;
        return super.bind(...args);
      }
    }
    const server = await bound();
    const socket = track(new Counting('udp4'));
    socket.send('hello', server.port);
    expect(await receive(server, 1)).toEqual(['hello']);
    expect([socket.state.binds, socket.type]).toEqual([1, 'udp4']);
    expect(socket).toBeInstanceOf(dgram.Socket);
    expect(socket).toBeInstanceOf(EventEmitter);
    expect(create().constructor).toBe(dgram.Socket);
  });

  test('so can a function, through util.inherits', async () => {
    function Old(listener) {
      dgram.Socket.call(this, 'udp4', listener);
    }
    inherits(Old, dgram.Socket);
    const message = await new Promise((resolve) => {
      const socket = track(new Old(resolve));
      socket.bind(0, HOST, () => socket.send('self', socket.address().port));
    });
    expect(String(message)).toBe('self');
  });

  test("messages have their socket's async context, and callbacks their caller's", async () => {
    const storage = new AsyncLocalStorage();
    const sockets = [await storage.run('a', bound), await storage.run('b', bound)];
    const client = await bound();
    const heard = sockets.map((socket) => receive(socket, 2, () => storage.getStore()));
    const sent = [0, 1, 0, 1].map((to, i) =>
      storage.run(
        i,
        () =>
          new Promise((resolve) =>
            client.send('x', sockets[to].port, () => resolve(storage.getStore())),
          ),
      ),
    );
    expect(await Promise.all(sent)).toEqual([0, 1, 2, 3]);
    expect((await Promise.all(heard)).flat()).toEqual(['a', 'a', 'b', 'b']);
    storage.disable();
  });

  test('a new socket is published on udp.socket', () => {
    const seen = [];
    const listener = ({ socket }) => seen.push(socket);
    diagnostics.subscribe('udp.socket', listener);
    const socket = create();
    diagnostics.unsubscribe('udp.socket', listener);
    expect(seen.map((each) => each === socket)).toEqual([true]);
  });
});

describeNewer('22.12', ({ create, bound }) => {
  test('reusePort spreads senders over the sockets of a port', async () => {
    const first = await bound({ reusePort: true });
    const second = create({ reusePort: true }).bind(first.port, HOST);
    await once(second, 'listening');
    const heard = Promise.all([receive(first, 1), receive(second, 1)]);
    for (let i = 0; i < 40; i++) create().send('x', first.port);
    expect(await heard).toEqual([['x'], ['x']]);
  });
});

describeNewer('24.23', ({ create, bound }) => {
  test('bindSync and connectSync finish at once, and their events follow', async () => {
    const server = await bound();
    const socket = create();
    const events = eventsOf(socket);
    const codeOf = (options) => thrownBy(() => socket.bindSync(options)).code;
    expect([null, { port: -1 }, { address: 'localhost' }, server.address()].map(codeOf)).toEqual([
      'ERR_INVALID_ARG_TYPE',
      'ERR_SOCKET_BAD_PORT',
      'ERR_INVALID_ARG_VALUE',
      'EADDRINUSE',
    ]);
    expect(socket.bindSync({ address: HOST })).toEqual(socket.address());
    socket.connectSync(server.port);
    socket.send('now');
    expect(events).toEqual([]);
    expect(await receive(server, 1)).toEqual(['now']);
    expect(events).toEqual(['listening', 'connect']);
  });
});
