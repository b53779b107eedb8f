const fs = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { PassThrough } = require('node:stream');
const { inspect } = require('node:util');
const { ByteBuf, Unpooled } = require('millrace');
const { hex, kinds, pool, refusal } = require('./support/kinds');

/** A value of each type, and its big-endian bytes. */
const VALUES = [
  ['Boolean', true, '01'],
  ['Char', '€', '20ac'],
  ['Byte', -2, 'fe', 254],
  ['Short', -2, 'fffe', 65534],
  ['Medium', -0x7ffefe, '800102', 0x800102],
  ['Int', -0x7ffefdfd, '80010203', 0x80010203],
  ['Long', -2n, 'fffffffffffffffe', 2n ** 64n - 2n],
  ['Float', 1.5, '3fc00000'],
  ['Double', -Math.PI, 'c00921fb54442d18'],
];

const reversed = (digits) => Buffer.from(digits, 'hex').reverse().toString('hex');

/** Valid calls of every method that changes bytes or capacity, on 16 readable bytes of 32. */
const MUTATIONS = [
  ...VALUES.flatMap(([type, value]) =>
    [type, `${type}LE`].flatMap((name) => [
      [`set${name}`, 0, value],
      [`write${name}`, value],
    ]),
  ).filter(([name]) => name in ByteBuf.prototype),
  ['setBytes', 0, Buffer.alloc(1)],
  ['writeBytes', Buffer.alloc(0)],
  ['setString', 0, 'a'],
  ['writeString', 'a'],
  ['setZero', 0, 1],
  ['writeZero', 1],
  ['writeVarint', 1],
  ['writeVarlong', 1n],
  ['writeFromFile', 0, 0],
  ['writeFromStream', new PassThrough(), 1],
  ['ensureWritable', 1],
  ['setCapacity', 8],
  ['discardReadBytes'],
];

const VIEWS = [
  ['slice'],
  ['retainedSlice'],
  ['readSlice', 8],
  ['readRetainedSlice', 8],
  ['duplicate'],
  ['retainedDuplicate'],
  ['asReadOnly'],
  ['order', 'LE'],
  ['order', 'BE'],
];

const READS = [
  ...Object.getOwnPropertyNames(Object.getPrototypeOf(Object.getPrototypeOf(ByteBuf.prototype)))
    .filter((name) => /^(get|read)(?!At)/.test(name))
    .map((name) => [name, 0]),
  ...['toString', 'toBuffer', 'asBuffer', 'asBuffers', 'copy', 'hashCode', 'hexDump'].map(
    (name) => [name],
  ),
  ['readVarint'],
  ['getBytes', 0, Buffer.alloc(1)],
  ['readBytes', 0],
  ['getString', 0, 0],
  ['readString', 1],
  ['skipBytes', 0],
  ['indexOf', 0, 0, 0],
  ['bytesBefore', 0],
  ['forEachByte', () => true],
  ['equals', Unpooled.EMPTY_BUFFER],
  ['compareTo', Unpooled.EMPTY_BUFFER],
  ['ensureWritable', 0, true],
];

/** The names of the calls that do not throw an error with this code. */
function notRefused(buffer, calls, expected) {
  const isRefused = ([name, ...args]) => {
    try {
      buffer[name](...args);
      return false;
    } catch (error) {
      return expected.asymmetricMatch(error);
    }
  };
  return calls.filter((call) => !isRefused(call)).map(([name]) => name);
}

describe.each(kinds)('a $name buffer', ({ make, growth }) => {
  let buffer;
  const state = () => [buffer.readerIndex, buffer.writerIndex, buffer.capacity, hex(buffer)];

  beforeEach(() => void (buffer = make(32, 1024)));
  afterEach(() => void (buffer.refCnt > 0 && buffer.release()));

  test('stores every type, in both orders', () => {
    for (const [type, value, digits, unsigned] of VALUES) {
      for (const form of ['', 'LE'].filter((form) => `get${type}${form}` in buffer)) {
        const name = type + form;
        const bytes = form || buffer.order() === 'LE' ? reversed(digits) : digits;
        expect(buffer.clear()[`write${name}`](value)).toBe(buffer);
        expect(buffer.writeZero(bytes.length / 2)[`set${name}`](bytes.length / 2, value)).toBe(
          buffer,
        );
        expect(hex(buffer)).toBe(bytes + bytes);
        expect([buffer[`get${name}`](0), buffer[`read${name}`]()]).toEqual([value, value]);
        if (unsigned === undefined) continue;
        expect(buffer[`getUnsigned${name}`](0)).toBe(unsigned);
        expect(buffer[`readUnsigned${name}`]()).toBe(unsigned);
        expect(buffer.isReadable()).toBe(false);
      }
    }
  });

  test('refuses a bad size, index or value, and stays as it was', () => {
    const before = state(buffer.writeString('abcdef').skipBytes(1));
    for (const bad of [-1, 1.5, NaN, Infinity, '1', null, 2 ** 31 - 1, 2 ** 32 + 1]) {
      const calls = [
        'ensureWritable',
        'writeZero',
        'skipBytes',
        'readSlice',
        'readString',
        'getInt',
      ]
        .map((name) => [name, bad])
        .concat([
          ['setInt', bad, 1],
          ['slice', 1, bad],
          ['copy', bad, 1],
          ['setIndex', 0, bad],
          ['setZero', 1, bad],
          ['writeBytes', Buffer.alloc(4), bad, 1],
        ]);
      const rangeError = expect.objectContaining({ name: expect.stringMatching(/Bounds|Range/) });
      expect([bad, notRefused(buffer, calls, rangeError)]).toEqual([bad, []]);
      expect(() => (buffer.readerIndex = bad)).toThrow(refusal.bounds);
    }
    expect(() => buffer.setCapacity(buffer.maxCapacity + 1)).toThrow(/capacity must|resized/);
    const values = [
      ['writeInt', 1.5],
      ['writeInt', '1'],
      ['writeByte'],
      ['writeLong', 2 ** 53],
      ['writeDouble', 1n],
      ['writeBoolean', 1],
      ['writeChar', '😀'],
      ['writeBytes', [1]],
      ['writeString', 1],
      ['writeString', 'a', 'ebcdic'],
      ['writeString', 'abzz', 'hex'],
      ['writeVarlong', -1n],
    ];
    expect(notRefused(buffer, values, refusal.argument)).toEqual([]);
    expect(state()).toEqual(before);
  });

  test('never reads past its writer index', () => {
    const before = state(buffer.writeMedium(1));
    const calls = ['readSlice', 'readRetainedSlice', 'readBytes', 'readString', 'readInt'];
    expect(
      notRefused(
        buffer,
        calls.map((name) => [name, 4]),
        refusal.bounds,
      ),
    ).toEqual([]);
    expect([state(), buffer.refCnt]).toEqual([before, 1]);
  });

  test.each([
    ['utf8', 'añ€😀', '61c3b1e282acf09f9880'],
    ['utf8', 'a\x7f', '617f'],
    ['utf8', 'a\x80', '61c280'],
    ['utf16le', 'a€', '6100ac20'],
    ['latin1', 'añ', '61f1'],
    ['base64', 'YQ==', '61'],
  ])('stores %s text', (encoding, text, digits) => {
    const length = digits.length / 2;
    expect(hex(buffer.writeString(text, encoding))).toBe(digits);
    expect(buffer.setString(20, text, encoding).getString(20, length, encoding)).toBe(text);
    expect(buffer.readString(length, encoding)).toBe(text);
  });

  test('measures text in bytes at its end', () => {
    buffer.writeZero(29);
    expect(() => buffer.setString(28, '€€')).toThrow(refusal.bounds);
    expect(buffer.getByte(28)).toBe(0);
    if (growth === 'none') expect(() => buffer.writeString('€€')).toThrow(refusal.bounds);
    else expect(buffer.writeString('€€').skipBytes(29).toString()).toBe('€€');
  });

  test('stores varints, and consumes nothing of a bad one', () => {
    buffer
      .writeVarint(300)
      .writeVarint(2 ** 32 - 1)
      .writeVarlong(2n ** 64n - 1n)
      .writeVarint(0);
    expect(hex(buffer)).toBe(`ac02ffffffff0f${'ff'.repeat(9)}0100`);
    expect([buffer.readVarint(), buffer.readVarint()]).toEqual([300, 2 ** 32 - 1]);
    expect(() => buffer.readVarint()).toThrow(refusal.varint);
    expect([buffer.readVarlong(), buffer.readVarint()]).toEqual([2n ** 64n - 1n, 0]);
    expect(() => buffer.writeByte(0x80).readVarlong()).toThrow(refusal.bounds);
    expect(buffer.readableBytes).toBe(1);
  });

  test('copies to and from every kind', () => {
    for (const kind of kinds) {
      const other = kind.make(16, 16).writeString('abcdefgh');
      buffer.clear().writeBytes(other, 3).writeBytes(other, 6, 2).setBytes(0, other, 1);
      expect([buffer.toString(), other.toString()]).toEqual(['dbcgh', 'efgh']);
      buffer.getBytes(3, other, 4, 2).readBytes(other, 2);
      expect([buffer.toString(), other.toString()]).toEqual(['cgh', 'ghghdb']);
      other.release();
    }
    const array = new Uint8Array(4);
    buffer.getBytes(0, array, 3, 1).readBytes(array, 2);
    expect(Buffer.from(array).toString()).toBe('cg\0d');
  });

  test('copies onto itself in either direction', () => {
    buffer.writeString('0123456789');
    expect(buffer.setBytes(2, buffer, 0, 8).toString()).toBe('0101234567');
    expect(buffer.setBytes(0, buffer.slice(3, 7)).toString()).toBe('1234567567');
    const halves = Unpooled.wrappedBuffer(buffer.retainedSlice(5, 5), buffer.retainedSlice(0, 5));
    expect(buffer.setBytes(0, halves).toString()).toBe('6756712345');
    halves.release();
  });

  test('searches, compares and hashes by its readable bytes', () => {
    buffer.writeString('xa,b,\xff', 'latin1').skipBytes(1);
    const notComma = (byte) => byte !== 44;
    expect([buffer.forEachByte(notComma), buffer.forEachByteDesc(notComma)]).toEqual([2, 4]);
    expect([buffer.forEachByte(5, 1, notComma), buffer.forEachByteDesc(0, 4, notComma)]).toEqual([
      -1, 2,
    ]);
    expect([buffer.bytesBefore(255), buffer.bytesBefore(-1)]).toEqual([4, 4]);
    const [less, same, more] = ['a,b,c', 'a,b,\xff', 'a,b,\xff!'].map((text) =>
      Unpooled.copiedBuffer(text, 'latin1'),
    );
    expect([less, same, more].map((other) => buffer.compareTo(other))).toEqual([1, 0, -1]);
    expect([less, same, 'a'].map((other) => buffer.equals(other))).toEqual([false, true, false]);
    expect(buffer.hashCode()).toBe(same.hashCode());
  });

  test('shares its bytes with views, and not with copies', () => {
    buffer.writeString('abcdef').skipBytes(1);
    const [slice, duplicate, copy] = [buffer.slice(), buffer.duplicate(), buffer.copy()];
    const [bytes, views] = [buffer.toBuffer(), buffer.asBuffers()];
    slice.setString(0, 'B');
    duplicate.skipBytes(2).setString(5, 'F');
    expect([buffer, slice, duplicate, buffer.asBuffer(), Buffer.concat(views)].map(String)).toEqual(
      ['BcdeF', 'BcdeF', 'deF', 'BcdeF', 'BcdeF'],
    );
    expect([copy, bytes].map(String)).toEqual(['bcdef', 'bcdef']);
    expect([slice.order(), copy.order()]).toEqual([buffer.order(), buffer.order()]);
    expect(slice.unwrap()).toBe(buffer.unwrap() ?? buffer);
    expect(() => slice.getByte(5)).toThrow(refusal.bounds);
    expect(() => slice.writeByte(0)).toThrow(refusal.bounds);
    copy.release();
  });

  test('shares its indexes with its other byte order', () => {
    const swapped = buffer.order(buffer.order() === 'BE' ? 'LE' : 'BE');
    swapped.writeShort(0x0102).markReaderIndex();
    expect([buffer.readShort(), swapped.readableBytes]).toEqual([0x0201, 0]);
    expect(buffer.resetReaderIndex().readableBytes).toBe(2);
    expect(swapped.order(buffer.order()).readShort()).toBe(0x0201);
  });

  test('shares its count with its views, and the retained ones add to it', () => {
    for (const [name, ...args] of VIEWS) {
      const view = buffer.setIndex(0, 16)[name](...args);
      const count = /retained/i.test(name) ? 2 : 1;
      expect([name, view.refCnt, buffer.refCnt]).toEqual([name, count, count]);
      expect(view.retain().release(count)).toBe(false);
    }
    expect(() => buffer.release(2)).toThrow(refusal.count);
    expect(() => buffer.release(0)).toThrow(refusal.range);
    expect(() => buffer.retain(2 ** 31 - 1)).toThrow(refusal.count);
    expect(buffer.retain(2).release(3)).toBe(true);
  });

  test('refuses all use after its last release, through views too, but can be printed', () => {
    const views = [buffer.writeZero(16), buffer.slice(), buffer.duplicate(), buffer.order('LE')];
    buffer[Symbol.dispose]();
    for (const view of views) {
      const calls = [...MUTATIONS, ...VIEWS, ...READS, ['retain'], ['release']];
      expect(notRefused(view, calls, refusal.count)).toEqual([]);
      expect(inspect(view)).toMatch(/^<\w*ByteBuf released>$/);
    }
  });

  test('cannot be changed through any view of its read-only form', () => {
    const before = state(buffer.writeString('0123456789abcdef'));
    for (const [name, ...args] of VIEWS) {
      const view = buffer.asReadOnly()[name](...args);
      expect([view.isReadOnly, view.isWritable(), view.writableBytes]).toEqual([true, false, 0]);
      expect(view.ensureWritable(1, true)).toBe(1);
      expect(notRefused(view, MUTATIONS, refusal.readOnly)).toEqual([]);
      expect(() => buffer.getBytes(0, view, 0, 1)).toThrow(refusal.readOnly);
      for (const bytes of [view.asBuffer(), ...view.asBuffers()]) bytes.fill(0);
      expect(view.readString(2)).toBe('01');
      if (view.refCnt > 1) view.release();
    }
    expect(state()).toEqual(before);
  });

  test('transfers to and from a file', () => {
    const folder = fs.mkdtempSync(join(tmpdir(), 'millrace-'));
    const fd = fs.openSync(join(folder, 'bytes'), 'w+');
    try {
      buffer.writeString('abcdefgh');
      expect([buffer.readToFile(fd, 5), buffer.readToFile(fd, 3, 1)]).toEqual([5, 3]);
      expect([buffer.writeFromFile(fd, 20, 0), buffer.writeFromFile(fd, 4)]).toEqual([5, 0]);
    } finally {
      fs.closeSync(fd);
      fs.rmSync(folder, { recursive: true });
    }
    expect(() => buffer.readToFile(2 ** 30)).toThrow(/EBADF/);
    expect(buffer.toString()).toBe('afghe');
  });

  test('transfers to and from a stream, which gets a copy', () => {
    const stream = new PassThrough();
    expect(buffer.writeString('abcdef').readToStream(stream)).toBe(true);
    buffer.setZero(0, 6);
    expect([4, 4, 4].map((length) => buffer.writeFromStream(stream, length))).toEqual([4, 2, 0]);
    expect(buffer.toString()).toBe('abcdef');
    expect(() => buffer.writeFromStream(stream.setEncoding('utf8'), 1)).toThrow(refusal.argument);
  });

  test('transfers to and from a file at an index, and moves no index', () => {
    const folder = fs.mkdtempSync(join(tmpdir(), 'millrace-'));
    const fd = fs.openSync(join(folder, 'bytes'), 'w+');
    try {
      buffer.writeString('abcdefgh').skipBytes(4);
      expect([buffer.getToFile(1, fd, 5), buffer.getToFile(6, fd, 2, 1)]).toEqual([5, 2]);
      expect([buffer.setFromFile(2, fd, 6, 0), buffer.setFromFile(0, fd, 4)]).toEqual([5, 0]);
      expect(() => buffer.getToFile(buffer.capacity, fd, 1)).toThrow(refusal.bounds);
      expect(() => buffer.setFromFile(buffer.capacity, fd, 1, 0)).toThrow(refusal.bounds);
      expect(() => buffer.getToFile(0, fd, 1, 1.5)).toThrow(/filePosition/);
      expect(() => buffer.setFromFile(0, fd, 1, -1)).toThrow(/filePosition/);
      expect(() => buffer.asReadOnly().setFromFile(0, fd, 1, 0)).toThrow(/read-only/);
    } finally {
      fs.closeSync(fd);
      fs.rmSync(folder, { recursive: true });
    }
    expect(buffer.getString(0, 8)).toBe('abbghefh');
    expect([buffer.readerIndex, buffer.writerIndex]).toEqual([4, 8]);
  });

  test('transfers to and from a stream at an index, and takes nothing that it cannot store', () => {
    const stream = new PassThrough();
    expect(buffer.writeString('abcdef').getToStream(1, stream, 4)).toBe(true);
    buffer.setString(0, '......');
    expect(() => buffer.getToStream(-1, stream, 1)).toThrow(refusal.bounds);
    expect(() => buffer.setFromStream(buffer.capacity, stream, 1)).toThrow(refusal.bounds);
    expect(() => buffer.asReadOnly().setFromStream(0, stream, 1)).toThrow(/read-only/);
    expect([3, 0, 1].map((index) => buffer.setFromStream(index, stream, 3))).toEqual([3, 1, 0]);
    expect(buffer.toString()).toBe('e..bcd');
    expect(() => buffer.setFromStream(0, stream.setEncoding('utf8'), 1)).toThrow(refusal.argument);
  });

  if (growth === 'none') return;

  test('takes its views along when it grows, and stops them when it shrinks', () => {
    const slice = buffer.writeString('abcd').slice(1, 3);
    buffer.writeZero(500);
    const successor = pool.buffer(32).writeString('wxyz');
    slice.setString(0, 'B');
    expect([buffer.getString(0, 4), `${slice}`, `${successor}`]).toEqual(['aBcd', 'Bcd', 'wxyz']);
    successor.release();
    buffer.setCapacity(2);
    expect(slice.getString(0, 1)).toBe('B');
    expect(() => slice.getByte(1)).toThrow(refusal.bounds);
    expect(inspect(slice)).toContain('[unreadable]');
  });

  test('finds a byte that lies far in', () => {
    buffer.writeZero(1000).setByte(900, 7);
    expect([buffer.bytesBefore(7), buffer.indexOf(1, 900, 7)]).toEqual([900, -1]);
  });
});
