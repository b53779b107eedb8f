const { once } = require('node:events');
const { BlockList } = require('node:net');
const { nextTurn, thrownBy } = require('../../support/helpers');
const {
  closed,
  describeBoth,
  describeNewer,
  eventsOf,
  HOST,
  numbers,
  receive,
  send,
  useModule,
} = require('./support');
const { nativeOnlyFile } = require('../../support/transports');

nativeOnlyFile("On the portable transport millrace/dgram is Node's own");

const bytes = (text) => Uint8Array.from(Buffer.from(text));
const FORMS = [
  ['a string', ['héllo'], 'héllo'],
  ['a Buffer', [Buffer.from('abc')], 'abc'],
  ['nothing', [''], ''],
  ['a wide array', [new Uint16Array(bytes('..abcd..').buffer, 2, 2)], 'abcd'],
  ['a DataView', [new DataView(bytes('.abc.').buffer, 1, 3)], 'abc'],
  ['a list', [['a', bytes('b'), '', new DataView(bytes('c').buffer)]], 'abc'],
  ['an empty list', [[]], ''],
  ['a range of a string', ['éabc', 2, 2], 'ab'],
  ['a range of a wide array', [new Uint16Array(bytes('..abcd').buffer, 2), 1, 2], 'bc'],
  ['an empty range', ['abc', 3, 0], ''],
];

describeBoth(({ create, bound }) => {
  test.each(FORMS)(
    'sends %s, with and without address, callback and peer',
    async (_, args, text) => {
      const server = await bound();
      const socket = create();
      const heard = receive(server, 6);
      socket.send(...args, server.port);
      socket.send(...args, server.port, HOST);
      const results = [
        await send(socket, ...args, server.port),
        await send(socket, ...args, server.port, HOST),
      ];
      await new Promise((resolve) => socket.connect(server.port, HOST, resolve));
      socket.send(...args);
      results.push(await send(socket, ...args));
      expect(results).toEqual(Array(3).fill([null, Buffer.byteLength(text)]));
      expect(await heard).toEqual(Array(6).fill(text));
    },
  );

  test.each([
    ['udp4', HOST, 'udp4', HOST, HOST, 'IPv4'],
    ['udp4', HOST, 'udp4', 'localhost', HOST, 'IPv4'],
    ['udp6', '::1', 'udp6', undefined, '::1', 'IPv6'],
    ['udp6', '::', 'udp4', HOST, `::ffff:${HOST}`, 'IPv6'],
    ['udp4', HOST, 'udp6', `::ffff:${HOST}`, HOST, 'IPv4'],
  ])('%s on %s answers %s, which sends to %s', async (type, on, from, to, address, family) => {
    const server = await bound({ type }, on);
    server.on('message', (message, peer) => server.sendto(message, 1, 2, peer.port, peer.address));
    const client = create({ type: from });
    client.send('ping', server.port, to);
    const [[, sender], [reply]] = await Promise.all([
      once(server, 'message'),
      once(client, 'message'),
    ]);
    const { port } = client.address();
    expect(JSON.stringify(sender)).toBe(JSON.stringify({ address, family, port, size: 4 }));
    expect(String(reply)).toBe('in');
  });

  test('each message is a Buffer with memory of its own, from its own sender', async () => {
    const server = await bound();
    const clients = [await bound(), await bound({}, '127.0.0.2')];
    const heard = [];
    const expected = [];
    for (const sizes of [
      [0, 1, 64, 64, 0, 64, 63, 65],
      [65507, 1472, 1472, 9000],
      [3, 3, 3],
    ]) {
      const batch = receive(server, sizes.length, (message, sender) => ({ message, sender }));
      const client = clients.reverse()[0];
      for (const size of sizes) {
        const message = Buffer.alloc(size, expected.length);
        expected.push({ message, sender: { ...client.address(), size } });
        client.send(message, server.port);
      }
      heard.push(...(await batch));
    }
    await closed(server);
    heard.forEach(({ message, sender }, i) => {
      expect(Buffer.isBuffer(message) && message.equals(expected[i].message)).toBe(true);
      expect(message.buffer.byteLength).toBe(message.length);
      expect(sender).toEqual(expected[i].sender);
    });
  });

  test('ticks and promises run between messages that arrive together', async () => {
    const [server, client] = [await bound(), await bound()];
    for (const text of numbers(100)) client.send(text, server.port);
    const heard = [];
    while (heard.length < 100) {
      heard.push(String((await once(server, 'message'))[0]));
      await new Promise(process.nextTick);
    }
    expect(heard).toEqual(numbers(100));
  });

  test('a listener may answer every message from one scratch buffer', async () => {
    const [server, client] = [await bound(), await bound()];
    const scratch = Buffer.alloc(8);
    server.on('message', (message, { port }) =>
      server.send(scratch, 0, message.copy(scratch), port),
    );
    for (const text of numbers(100)) client.send(text, server.port);
    expect(await receive(client, 100)).toEqual(numbers(100));
  });

  test('a slow listener does not keep its replies until the last message', async () => {
    const [server, client] = [await bound(), await bound()];
    const events = [];
    server.on('message', (message) => {
      events.push(`message ${message}`);
      server.send(message, client.port, () => events.push(`sent ${message}`));
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
    });
    for (const text of numbers(3)) client.send(text, server.port);
    await receive(client, 3);
    expect(events.slice(0, events.indexOf('message 2'))).toContain('sent 0');
  });

  test('no message follows a close, and replies made before it arrive', async () => {
    const [server, client] = [await bound(), await bound()];
    const heard = [];
    server.on('message', (message) => {
      if (heard.push(String(message)) === 3) server.close();
      else server.send(message, client.port);
    });
    for (const text of numbers(10)) client.send(text, server.port);
    expect(await receive(client, 2)).toEqual(['0', '1']);
    await nextTurn();
    expect(heard).toEqual(['0', '1', '2']);
  });

  test.each([
    [1000, 4],
    [30, 60_000],
  ])('%d sends of %d bytes in one turn call back in order', async (count, size) => {
    const [server, client] = [await bound(), await bound()];
    const first = receive(server, 2, (message) => message.toString('latin1', 0, 4).trim());
    const order = [];
    const sends = numbers(count).map(async (text) => {
      expect(await send(client, text.padEnd(size), server.port)).toEqual([null, size]);
      order.push(text);
    });
    expect([client.getSendQueueCount(), client.getSendQueueSize()]).toEqual([0, 0]);
    await Promise.all(sends);
    expect(order).toEqual(numbers(count));
    expect(await first).toEqual(['0', '1']);
  });

  test.each([
    ['EMSGSIZE', 65508, HOST],
    ['EMSGSIZE', 1_000_000, HOST],
    ['EINVAL', 1, '::1'],
  ])(
    '%s (%d bytes to %s) fails one send, and only a callback hears',
    async (code, size, address) => {
      const [server, client] = [await bound(), await bound()];
      const { port } = server;
      const events = eventsOf(client);
      const heard = receive(server, 2);
      client.send('before', port);
      const failed = send(client, Buffer.alloc(size), port, address);
      client.send(Buffer.alloc(size), port, address);
      client.send('after', port);
      const [error, ...rest] = await failed;
      expect(error).toMatchObject({ code, syscall: 'send', address, port });
      expect([error.message, rest]).toEqual([`send ${code} ${address}:${port}`, []]);
      expect(await heard).toEqual(['before', 'after']);
      expect(events).toEqual([]);
    },
  );

  test('lookup is asked about every address, and its failure is reported', async () => {
    const server = await bound();
    const failure = new Error('no such name');
    const asked = [];
    const lookup = (host, family, done) => {
      asked.push(`${host} ${family}`);
      if (host === 'unknown') done(failure);
      else done(null, HOST, 4);
    };
    const socket = create({ lookup });
    const heard = receive(server, 3);
    for (const host of ['name', '127.0.0.9', undefined]) await send(socket, 'x', server.port, host);
    expect(await send(socket, 'x', server.port, 'unknown')).toEqual([failure]);
    socket.send('x', server.port, 'unknown');
    expect(await once(socket, 'error')).toEqual([failure]);
    expect(asked.join()).toBe('0.0.0.0 4,name 4,127.0.0.9 4,127.0.0.1 4,unknown 4,unknown 4');
    expect(await heard).toEqual(['x', 'x', 'x']);
  });
});

describeNewer('22.13', ({ bound }) => {
  test('block lists stop messages, sends and connects', async () => {
    const list = new BlockList();
    list.addAddress('127.0.0.2');
    const socket = await bound({ receiveBlockList: list, sendBlockList: list });
    const [listed, other] = [await bound({}, '127.0.0.2'), await bound()];
    const heard = receive(socket, 1);
    await send(listed, 'listed', socket.port);
    other.send('other', socket.port);
    expect(await heard).toEqual(['other']);
    const errors = [
      (await send(socket, 'x', listed.port, '127.0.0.2'))[0],
      await new Promise((resolve) => socket.connect(listed.port, '127.0.0.2', resolve)),
    ];
    expect(errors.map(({ code }) => code)).toEqual(['ERR_IP_BLOCKED', 'ERR_IP_BLOCKED']);
  });
});

describe('unlike Node', () => {
  const { create, bound } = useModule('millrace/dgram');

  test.each([
    ['bound', bound],
    ['unbound', create],
  ])('what a %s socket sends arrives although close follows at once', async (_, make) => {
    const [server, socket] = [await bound(), await make()];
    const events = [];
    const heard = receive(server, 50);
    for (const text of numbers(50)) socket.send(text, server.port, HOST, () => events.push(text));
    await closed(socket);
    expect(events).toEqual(numbers(50));
    expect(await heard).toEqual(numbers(50));
  });

  test('a buffer can be reused as soon as send returns', async () => {
    const server = await bound();
    const scratch = Buffer.alloc(1);
    for (const [socket, host] of [
      [create(), HOST],
      [await bound(), HOST],
      [await bound(), 'localhost'],
    ]) {
      socket.send(scratch.fill('a'), server.port, host);
      scratch.fill('b');
      expect(await receive(server, 1)).toEqual(['a']);
    }
  });

  test('a buffer whose memory was transferred is sent as empty', async () => {
    const server = await bound();
    const gone = new Uint8Array(8);
    structuredClone(gone.buffer, { transfer: [gone.buffer] });
    server.send(gone, server.port);
    create().send(gone, server.port);
    expect(await receive(server, 2)).toEqual(['', '']);
  });

  test.each([65536, -1, 1.5, 'http'])('bind refuses the port %p', (port) => {
    expect(thrownBy(() => create().bind(port)).code).toBe('ERR_SOCKET_BAD_PORT');
  });

  test('a close that waits for a bind happens even if that fails', async () => {
    const { port } = await bound();
    const socket = create().bind(port, HOST);
    const events = eventsOf(socket);
    socket.send('x', port);
    await closed(socket);
    expect(events).toEqual(['error', 'close']);
  });

  test('sends fail once 256 MiB wait for a lookup, and work again after it', async () => {
    const server = await bound();
    const answers = [];
    const lookup = (host, _, done) => (host === HOST ? done(null, host) : answers.push(done));
    const socket = create({ lookup });
    await new Promise((resolve) => socket.bind(0, HOST, resolve));
    const large = Buffer.alloc(64 * 2 ** 20);
    for (let i = 0; i < 4; i++) socket.send(large, server.port, 'slow');
    expect((await send(socket, 'x', server.port, 'slow'))[0].code).toBe('ENOBUFS');
    const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
    socket.send('x', server.port, 'slow');
    expect(warn.mock.calls.map(([{ code }]) => code)).toEqual(['MILLRACE_SEND_QUEUE_FULL']);
    warn.mockRestore();
    expect(answers).toHaveLength(4);
    for (const answer of answers) answer(null, HOST);
    expect(await send(socket, 'x', server.port, HOST)).toEqual([null, 1]);
  });
});
