// The addon is not public, but no call of it may corrupt memory.
const { inChild } = require('../../support/helpers');
const { nativeOnlyFile } = require('../../support/transports');

nativeOnlyFile('It calls the addon');

function misuse() {
  const { addon } = require('./dist/addon');
  const range = (length) => [new Uint8Array(length), 0, length];
  const calls = {
    crc32c: () => range(64),
    adler32: () => range(64),
    xxh32: () => [...range(64), 1],
    continueXxh32: () => [...range(64), new Uint8Array(40)],
    compressFastLz: () => [...range(64), ...range(200), 1],
    decompressFastLz: () => [...range(64), ...range(200), 2],
    compressLz4: () => [...range(64), ...range(200)],
    compressLz4High: () => [...range(64), ...range(200)],
    measureLz4: () => range(64),
    decompressLz4: () => [...range(64), ...range(200)],
    compressSnappy: () => [...range(64), ...range(200)],
    decompressSnappy: () => [...range(64), ...range(200)],
  };
  const detached = new Uint8Array(200);
  structuredClone(detached.buffer, { transfer: [detached.buffer] });
  const neither = [undefined, null, '1', 1n, {}, [], Symbol(), () => 1, { valueOf: () => 1 }];
  const otherViews = [new Uint32Array(200), new DataView(new ArrayBuffer(200))];
  const badArrays = [
    ...neither,
    ...otherViews,
    1,
    new ArrayBuffer(200),
    new Uint8Array(8),
    detached,
  ];
  const badNumbers = [...neither, -1, 0.5, NaN, Infinity, 2 ** 32, 2 ** 53, 2 ** 64];

  const accepted = [];
  let refused = 0;
  function attempt(name, what, args) {
    try {
      addon[name](...args);
      accepted.push(`${name}: ${what}`);
    } catch (error) {
      if (!(error instanceof TypeError || error instanceof RangeError)) throw error;
      refused++;
    }
  }

  for (const [name, valid] of Object.entries(calls)) {
    addon[name](...valid());
    valid().forEach((value, i, args) => {
      attempt(name, `${i} arguments`, args.slice(0, i));
      const values = typeof value === 'number' ? badNumbers : badArrays;
      values.forEach((bad, n) => attempt(name, `value ${n} at ${i}`, args.with(i, bad)));
      const isInRange = [1, 2, 4, 5].includes(i);
      if (isInRange) attempt(name, `one too far at ${i}`, args.with(i, value + 1));
    });
    if (valid().length < 6) continue;
    const shared = new Uint8Array(300);
    attempt(name, 'overlap', valid().with(0, shared).with(3, shared.subarray(63)));
  }
  attempt('compressFastLz', 'little room', [...range(64), ...range(105), 1]);
  attempt('compressFastLz', 'long input', [...range(65536), ...range(80_000), 1]);
  attempt('compressFastLz', 'level 3', [...range(64), ...range(200), 3]);
  attempt('compressSnappy', 'little room', [...range(64), ...range(105)]);
  attempt('compressSnappy', 'long input', [...range(65537), ...range(80_000)]);
  // An array of any length is a history.
  for (const bad of [...neither, ...otherViews]) {
    attempt('decompressLinkedLz4', 'history', [...range(64), ...range(200), bad]);
  }
  for (const name of ['compressLz4', 'compressLz4High']) {
    attempt(name, 'little room', [...range(64), ...range(79)]);
    attempt(name, 'long input', [...range(2 ** 25 + 1), ...range(2 ** 26)]);
  }

  // These are valid: a detached array is empty, and any bytes are a state.
  const empty = addon.adler32(detached, 0, 0);
  addon.continueXxh32(...range(64), new Uint8Array(40).fill(255));
  return { accepted, refused, empty };
}

test('the native codecs throw on wrong types, bad ranges and detached arrays', async () => {
  const { accepted, refused, empty } = await inChild(misuse);
  expect(accepted).toEqual([]);
  expect(refused).toBeGreaterThan(500);
  expect(empty).toBe(1);
});

test('freeArray detaches only an array that has its memory to itself', async () => {
  const result = await inChild(() => {
    const { addon } = require('./dist/addon');
    const own = new Uint8Array(5000);
    const others = [
      new Uint8Array(5000).subarray(1),
      new Uint8Array(new SharedArrayBuffer(5000)),
      new Uint8Array(new WebAssembly.Memory({ initial: 1 }).buffer),
    ];
    const freed = [own, ...others].map((bytes) => addon.freeArray(bytes) || bytes.length);
    addon.freeArray(own);
    try {
      return addon.freeArray(own.buffer);
    } catch (error) {
      return [...freed, own.length, error.name];
    }
  });
  expect(result).toEqual([true, 4999, 5000, 65536, 0, 'TypeError']);
});
