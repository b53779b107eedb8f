// The native loop is not public, but no call of it may crash the process or touch what is not its
// own. Whatever is sent here goes between sockets of the child, on loopback.
const { EAGAIN, EALREADY, EBADF, EDESTADDRREQ, ENOTSOCK } = require('node:os').constants.errno;
const { inChild } = require('../support/helpers');
const { nativeOnlyFile } = require('../support/transports');

nativeOnlyFile('It calls the addon');

const RING = [
  ['without io_uring', 0],
  ['with io_uring allowed', 1],
];

/** Runs `main(fixture)` in a child. `fd` is a UDP socket that is connected to itself. */
function withLoop(main, mayUseRing = 0) {
  return inChild(`() => {
    const loop = require('./dist/addon').addon.createLoop();
    const events = { onReady() {} };
    loop.start((count) => events.onReady(count), ${mayUseRing});
    const loopback = new Int32Array(Uint8Array.of(127, 0, 0, 1).buffer)[0];
    const fd = loop.open(4, 0);
    loop.addresses.set([4 << 16, loopback]);
    if (loop.bind(fd) || loop.localAddress(fd) || loop.connect(fd)) throw new Error('No socket');
    const outcome = (call) => {
      try {
        return call() ?? 'done';
      } catch (error) {
        return error.name;
      }
    };
    // One read or write of the first parts, which gives its count or -errno.
    const transfer = (call, fd, parts, ...memories) => {
      loop.transfers.set([fd, parts, 0]);
      call(1, ...memories);
      return loop.transfers[2];
    };
    return Promise.resolve((${main})({ loop, fd, events, outcome, transfer })).finally(loop.stop);
  }`);
}

test('every argument of every function is checked', async () => {
  const { unlisted, accepted } = await withLoop(({ loop, fd, outcome }) => {
    const bytes = new Uint8Array(8);
    loop.parts.set([0, 0, 8, 0]);
    loop.outgoing[0] = 1;
    loop.transfers.set([fd, 1]);
    const onSocket = ['close', 'accept', 'bind', 'connect', 'localAddress', 'peerAddress'];
    onSocket.push('shutDownOutput', 'maxSegment', 'refuseInput', 'dropCount');
    const valid = {
      ...Object.fromEntries(onSocket.map((name) => [name, [fd]])),
      start: [() => {}, 1],
      stop: [],
      keepAlive: [1],
      open: [4, 0],
      duplicate: [fd, 4],
      watch: [fd, 1, 1],
      listen: [fd, 1],
      setOption: [fd, 'IP_TTL', 1],
      getOption: [fd, 'IP_TTL'],
      useGso: [fd, 1],
      setMembership: [fd, 0, 0, 1],
      setIPv4MulticastInterface: [fd, 0, 1],
      balanceRandomly: [fd, 1],
      interfaceIndex: ['lo'],
      interfaceName: [1],
      read: [1, bytes],
      write: [1, bytes],
      receive: [fd, 1, 8],
      copyReceived: [1, bytes],
      send: [fd, 1, bytes],
    };
    const wrong = [undefined, null, true, NaN, 0.5, 2 ** 32, -(2 ** 53), Infinity, 1n, Symbol()];
    wrong.push({ valueOf: () => fd }, [], new ArrayBuffer(8), new Int32Array(8));
    wrong.push(new DataView(bytes.buffer), new Proxy(bytes, {}));
    const { interfaceIndex, interfaceName } = require('./dist/addon').addon;
    const calls = { ...loop, interfaceIndex, interfaceName };
    const accepted = [];
    for (const [name, args] of Object.entries(valid)) {
      for (const [i, right] of args.entries()) {
        for (const value of [...wrong, typeof right === 'string' ? 1 : '1']) {
          const result = outcome(() => calls[name](...args.with(i, value)));
          if (!/^(Type|Range)Error$/.test(result)) accepted.push(`${name} ${i} ${typeof value}`);
        }
      }
    }
    const functions = Object.keys(loop).filter((name) => typeof loop[name] === 'function');
    return { unlisted: functions.filter((name) => !(name in valid)), accepted };
  });
  expect({ unlisted, accepted }).toEqual({ unlisted: [], accepted: [] });
});

test('closed and foreign descriptors are refused, and left alone', async () => {
  const result = await withLoop(({ loop, outcome, transfer }) => {
    const fs = require('node:fs');
    const other = require('./dist/addon').addon.createLoop();
    other.start(() => {}, 0);
    const foreign = other.open(4, 0);
    const reused = loop.open(4, 0);
    loop.close(reused);
    const file = fs.openSync('package.json');
    const free = ['start', 'stop', 'keepAlive', 'open', 'duplicate', 'copyReceived'];
    const messages = new Set();
    for (const [name, call] of Object.entries(loop)) {
      if (typeof call !== 'function' || free.includes(name)) continue;
      for (const fd of [foreign, file, -1, 2 ** 31 - 1]) {
        try {
          messages.add(/^(read|write)$/.test(name) ? transfer(call, fd, 0) : call(fd, 1, 0, 1));
        } catch (error) {
          messages.add(error.message);
        }
      }
    }
    const alive = [file === reused, fs.fstatSync(file).isFile(), other.dropCount(foreign)];
    other.stop();
    other.stop();
    const stopped = [outcome(() => other.dropCount(foreign)), other.open(4, 0)];
    return { messages: [...messages], alive, stopped, again: loop.start(() => {}, 0) };
  });
  expect(result).toEqual({
    messages: ['The descriptor is not an open socket'],
    alive: [true, true, 0],
    stopped: ['RangeError', -EBADF],
    again: -EALREADY,
  });
});

test('a duplicate of a file cannot be read, and closing it leaves the original', async () => {
  const result = await withLoop(({ loop, transfer }) => {
    const fs = require('node:fs');
    const file = fs.openSync('package.json');
    const copy = loop.duplicate(file, 4);
    loop.parts.set([0, 0, 1, 0]);
    const errors = [transfer(loop.read, copy, 1, new Uint8Array(1)), loop.receive(copy, 1, 1)];
    loop.close(copy);
    return [...errors, loop.duplicate(copy, 4), fs.fstatSync(file).isFile()];
  });
  expect(result).toEqual([-ENOTSOCK, -ENOTSOCK, -EBADF, true]);
});

test('ranges outside their memory are refused, also when it was detached', async () => {
  const outcomes = await withLoop(({ loop, fd, outcome, transfer }) => {
    const bytes = new Uint8Array(8);
    const detached = new Uint8Array(8);
    structuredClone(detached.buffer, { transfer: [detached.buffer] });
    loop.outgoing[0] = 1;
    loop.receive(fd, 1, 8);
    const calls = [];
    for (const [memory, offset, length] of [
      [bytes, 0, 9],
      [bytes, 8, 1],
      [bytes, -1, 2],
      [bytes, 1, -1],
      [bytes, 2 ** 31 - 1, 2 ** 31 - 1],
      [detached, 0, 8],
    ]) {
      loop.parts.set([0, offset, length, 0]);
      calls.push(
        outcome(() => transfer(loop.read, fd, 1, memory)),
        outcome(() => transfer(loop.write, fd, 1, memory)),
        outcome(() => loop.send(fd, 1, memory)),
        outcome(() => loop.copyReceived(1, memory)),
      );
    }
    loop.parts.set([0, 0, 8, -4]);
    loop.outgoing[0] = 1025;
    const tooLarge = [
      () => loop.copyReceived(1, bytes),
      () => loop.copyReceived(1025, bytes),
      () => loop.send(fd, 1, bytes),
      () => loop.send(fd, 257, bytes),
      ...[loop.read, loop.write].flatMap((call) => [
        () => transfer(call, fd, 1025, bytes),
        () => transfer(call, fd, -1, bytes),
        () => call(65, bytes),
        // Counts of parts that are too many only together, and whose sum wraps to 0 in 32 bits.
        ...[513, 2 ** 31].map((parts) => () => {
          loop.transfers.set([fd, parts, 0, fd, parts, 0]);
          call(2, bytes);
        }),
      ]),
      // A read fills exactly one part.
      ...[0, 2].map((parts) => () => transfer(loop.read, fd, parts, bytes)),
      () => loop.receive(fd, 65, 8),
      () => loop.receive(fd, 1, 2 ** 22 + 1),
    ];
    return [...calls, ...tooLarge.map(outcome)];
  });
  expect(outcomes).toEqual(Array(42).fill('RangeError'));
});

test.each(RING)('each row of a batch has its own parts and result, %s', async (_, ring) => {
  const result = await withLoop(({ loop, fd }) => {
    const results = (count) => Array.from({ length: count }, (_, i) => loop.transfers[3 * i + 2]);
    const unconnected = loop.open(4, 0);
    loop.parts.set([0, 0, 2, 0, 1, 0, 1, 0, 0, 2, 1, 0, 1, 1, 2, 0]);
    loop.transfers.set([fd, 2, 0, unconnected, 1, 0, fd, 1, 0]);
    loop.write(3, Buffer.from('abc'), Buffer.from('xyz'));
    const written = results(3);
    const target = Buffer.alloc(12, '.');
    [1, 5, 9].forEach((offset, row) => loop.parts.set([0, offset, 3, 0], 4 * row));
    loop.transfers.set([fd, 1, 0, fd, 1, 0, fd, 1, 0]);
    loop.read(3, target);
    return { written, read: results(3), text: target.toString() };
  }, ring);
  expect(result).toEqual({
    written: [3, -EDESTADDRREQ, 2],
    read: [3, 2, -EAGAIN],
    text: '.abx.yz.....',
  });
});

test('a part in its row has the four bytes of its position, and no others', async () => {
  const result = await withLoop(({ loop, fd, outcome, transfer }) => {
    const send = (offset, length) => {
      loop.parts.set([-1, offset, length, 0x64636261]);
      return outcome(() => transfer(loop.write, fd, 1));
    };
    const sent = [send(1, 3), send(0, 5), send(4, 1), send(-1, 2)];
    const target = Buffer.alloc(4, '.');
    loop.parts.set([0, 0, 4, 0]);
    transfer(loop.read, fd, 1, target);
    return [...sent, target.toString()];
  });
  expect(result).toEqual([3, 'RangeError', 'RangeError', 'RangeError', 'bcd.']);
});

test.each(RING)('a full batch is served, and a bad last row stops it, %s', async (_, ring) => {
  const result = await withLoop(({ loop, fd, outcome }) => {
    const bytes = new Uint8Array(16);
    for (let i = 0; i < 1024; i++) loop.parts.set([0, i % 16, 1, 0], 4 * i);
    for (let i = 0; i < 64; i++) loop.transfers.set([fd, 16, 0], 3 * i);
    const withWord = (table, index, value) => {
      const right = table.at(index);
      table[table.length + index] = value;
      const result = outcome(() => loop.write(64, bytes));
      table[table.length + index] = right;
      return result;
    };
    const refused = [
      withWord(loop.transfers, -3, -1),
      withWord(loop.transfers, -2, 17),
      withWord(loop.parts, -4, 1),
      withWord(loop.parts, -2, 2),
    ];
    const early = loop.receive(fd, 64, 16);
    loop.write(64, bytes);
    return { refused, early, results: loop.transfers.filter((_, i) => i % 3 === 2).join() };
  }, ring);
  expect(result).toEqual({
    refused: ['RangeError', 'RangeError', 'TypeError', 'RangeError'],
    early: -EAGAIN,
    results: Array(64).fill(16).join(),
  });
});

test.each(RING)('garbage in the tables touches only the memory given, %s', async (_, ring) => {
  const result = await withLoop(({ loop, fd, outcome }) => {
    let state = 20;
    const random = () => (state = (Math.imul(state, 1103515245) + 12345) | 0);
    const word = () => (random() >>> 29 ? random() >>> (26 + (random() >>> 30)) : random());
    const whole = new Uint8Array(3 * 64).fill(0xee);
    const memories = Array(64).fill(whole.subarray(64, 128).fill(1));
    const seen = new Set();
    loop.useGso(fd, 1);
    for (let round = 0; round < 1000; round++) {
      for (const table of [loop.parts, loop.received, loop.ready]) {
        for (let i = 0; i < 256; i++) table[i] = word();
      }
      // The addresses stay empty, so that datagrams go to the socket itself.
      for (let row = 0; row < 4; row++) loop.outgoing[35 * row] = word() >> 3;
      for (let row = 0; row < 4; row++) {
        loop.transfers.set([random() >>> 28 ? fd : ~(word() >>> 1), word() >> 3, word()], 3 * row);
      }
      const count = 1 + (random() >>> 30);
      for (const call of [
        () => loop.send(fd, count, ...memories),
        () => loop.write(count, ...memories),
        () => loop.read(count, ...memories),
        () => loop.receive(fd, 64, 1 + (random() >>> 10)),
        () => loop.copyReceived(count, ...memories),
      ]) {
        const result = outcome(call);
        seen.add(typeof result === 'number' ? 'number' : result);
      }
    }
    const guards = [...whole.subarray(0, 64), ...whole.subarray(128)];
    return { seen: [...seen].sort(), isIntact: guards.every((byte) => byte === 0xee) };
  }, ring);
  expect(result).toEqual({ seen: ['RangeError', 'TypeError', 'done', 'number'], isIntact: true });
});

test('tables that were detached are still there for native code', async () => {
  const text = await withLoop(({ loop, fd }) => {
    loop.parts.set([0, 0, 2, 0]);
    loop.transfers.set([fd, 1]);
    const { buffer } = loop.parts;
    if (buffer.transfer) buffer.transfer();
    else structuredClone(buffer, { transfer: [buffer] });
    require('node:v8').setFlagsFromString('--expose-gc');
    require('node:vm').runInNewContext('gc')();
    const target = Buffer.alloc(2);
    loop.write(1, Buffer.from('ok'));
    loop.receive(fd, 1, 8);
    loop.copyReceived(1, target);
    return target.toString();
  });
  expect(text).toBe('ok');
});

test('a throw from the callback is an uncaught exception, and the loop goes on', async () => {
  const log = await withLoop(({ loop, fd, events, transfer }) => {
    const log = [];
    process.on('uncaughtException', ({ message }) => log.push(message));
    loop.parts.set([0, 0, 1, 0]);
    transfer(loop.write, fd, 1, new Uint8Array(1));
    loop.watch(fd, 1, 0);
    return new Promise((resolve) => {
      events.onReady = () => {
        if (log.length === 0) throw new Error('thrown');
        log.push(loop.receive(fd, 1, 8));
        loop.stop();
        resolve(log);
      };
    });
  });
  expect(log).toEqual(['thrown', 1]);
});
