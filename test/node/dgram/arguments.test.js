// Here Node's module is the oracle: the same calls must return, or throw, the same on both.
const { once } = require('node:events');
const fc = require('fast-check');
const { nextTurn, thrownBy } = require('../../support/helpers');
const { HOST, useModule } = require('./support');
const { nativeOnlyFile } = require('../../support/transports');

nativeOnlyFile("On the portable transport millrace/dgram is Node's own");

/** Messages are compared where they come from the system. */
function outcome(action) {
  try {
    const result = action();
    return typeof result === 'object' ? Object.keys(result) : result;
  } catch ({ name, code, errno, syscall, info, message }) {
    return { name, code, errno, syscall, info: { ...info }, message: errno && message };
  }
}

describe('both modules', () => {
  const modules = [useModule('node:dgram'), useModule('millrace/dgram')];

  test('have the same public methods', () => {
    const [theirs, ours] = modules.map(({ dgram }) =>
      Reflect.ownKeys(dgram.Socket.prototype).filter((key) => key[0] !== '_'),
    );
    expect(ours).toEqual(expect.arrayContaining(theirs));
  });

  test.each([
    [undefined, 'ERR_SOCKET_BAD_TYPE'],
    [null, 'ERR_SOCKET_BAD_TYPE'],
    ['udp', 'ERR_SOCKET_BAD_TYPE'],
    [{}, 'ERR_SOCKET_BAD_TYPE'],
    [{ type: 'udp4', lookup: null }, 'ERR_INVALID_ARG_TYPE'],
    [{ type: 'udp4', signal: {} }, 'ERR_INVALID_ARG_TYPE'],
    [{ type: 'udp4', signal: null }, 'ERR_INVALID_ARG_TYPE'],
    [{ type: 'udp4', recvBufferSize: '1' }, 'ERR_INVALID_ARG_TYPE'],
    [{ type: 'udp4', sendBufferSize: -1 }, 'ERR_OUT_OF_RANGE'],
  ])('refuse to create %j', (options, code) => {
    const [theirs, ours] = modules.map(({ dgram }) => outcome(() => dgram.createSocket(options)));
    expect(ours).toEqual(theirs);
    expect(ours.code).toBe(code);
  });

  const VALUES = [undefined, null, true, -2, -1, 0, 1, 1.5, 255, 256, 4096, 2 ** 31, NaN, '1', {}];
  const CALLS = [
    ...[
      'setTTL',
      'setMulticastTTL',
      'setMulticastLoopback',
      'setBroadcast',
      'setRecvBufferSize',
      'setSendBufferSize',
    ].flatMap((method) => VALUES.map((value) => [method, value])),
    ...[undefined, 1, '', 'lo', HOST, '0.0.0.0', '192.0.2.1', '::', '::%lo', '::%none'].map(
      (value) => ['setMulticastInterface', value],
    ),
    ...['addMembership', 'dropMembership'].flatMap((method) => [
      [method],
      [method, ''],
      [method, 'name'],
      [method, 7],
    ]),
    ...['addSourceSpecificMembership', 'dropSourceSpecificMembership'].flatMap((method) => [
      [method],
      [method, HOST],
      [method, 'a', 'b'],
      [method, '::1', HOST],
    ]),
    ...[undefined, 0, 65536, 1.5, ' ', 'http'].map((port) => ['connect', port]),
    ['connect', 1, null],
    ...[[], [0], [0, 1], [0, 1, '1', HOST], [0, 1, 1]].map((args) => ['sendto', 'x', ...args]),
    ...[
      'address',
      'remoteAddress',
      'getRecvBufferSize',
      'getSendBufferSize',
      'getSendQueueSize',
      'getSendQueueCount',
      'disconnect',
      'disconnect',
      'bind',
      'bind',
    ].map((method) => [method]),
  ];

  test.each(
    ['udp4', 'udp6'].flatMap((type) => ['new', 'bound', 'connected'].map((state) => [state, type])),
  )('answer every setting alike on a %s %s socket', async (state, type) => {
    const host = type === 'udp4' ? HOST : '::1';
    const peer = await modules[0].bound({ type }, host);
    const results = [];
    for (const { create, bound } of modules) {
      const socket = state === 'new' ? create({ type }) : await bound({ type }, host);
      if (state === 'connected') await new Promise((done) => socket.connect(peer.port, done));
      results.push(CALLS.map((call) => [call, outcome(() => socket[call[0]](...call.slice(1)))]));
    }
    expect(results[1]).toEqual(results[0]);
  });

  test.each([
    ['close'],
    ['bind'],
    ['address'],
    ['remoteAddress'],
    ['connect', 1],
    ['send', 'x', 1],
    ['addMembership'],
    ['setMulticastInterface'],
  ])('refuse %s after the close', (method, ...args) => {
    for (const { create } of modules) {
      const socket = create().close();
      const error = thrownBy(() => socket[method](...args));
      expect([error.code, error.message]).toEqual(['ERR_SOCKET_DGRAM_NOT_RUNNING', 'Not running']);
    }
  });

  test.each([false, true])('read any arguments of send alike (connected: %p)', async (connect) => {
    const peer = await modules[0].bound();
    const subjects = [];
    for (const { create } of modules) {
      const log = [];
      // Once set up it finds nothing, so that no datagram goes to a port that is drawn by chance.
      let isReady = false;
      const lookup = (host, _, done) =>
        isReady ? done(new Error(host)) : process.nextTick(done, null, HOST);
      const socket = create({ lookup }).bind();
      await once(socket, 'listening');
      if (connect) await new Promise((resolve) => socket.connect(peer.port, resolve));
      isReady = true;
      socket.on('error', ({ message }) => log.push(`event ${message}`));
      subjects.push({ socket, log });
    }
    const message = fc.constantFrom(
      'abcdef',
      Buffer.alloc(4),
      new Uint32Array(2),
      ['a', 'bc'],
      [],
      [1],
      [['a']],
      1,
      null,
      new ArrayBuffer(1),
    );
    const other = fc.constantFrom(
      undefined,
      null,
      0,
      1,
      2,
      5,
      -1,
      1.5,
      65536,
      '',
      '2',
      'name',
      'CALLBACK',
      'CALLBACK',
    );
    const property = fc.asyncProperty(
      message,
      fc.array(other, { maxLength: 5 }),
      async (data, rest) => {
        const thrown = subjects.map(({ socket, log }) => {
          const callback = (error, sent) => log.push(`callback ${error?.message} ${sent}`);
          return outcome(() =>
            socket.send(data, ...rest.map((arg) => (arg === 'CALLBACK' ? callback : arg))),
          );
        });
        await nextTurn();
        await nextTurn();
        const [theirs, ours] = subjects.map(({ log }, i) => [thrown[i], log.splice(0)]);
        expect(ours).toEqual(theirs);
      },
    );
    await fc.assert(property, { seed: 6, numRuns: 1500 });
  });
});
