const { inspect } = require('node:util');
const {
  AbstractReferenceCounted,
  isReferenceCounted,
  Lz4Compressor,
  release,
  retain,
  SnappyCompressor,
  touch,
  Unpooled,
} = require('millrace');
const { hex, pool, refusal } = require('./support/kinds');

describe('wrappedBuffer', () => {
  test('shares the bytes of any view or ArrayBuffer', () => {
    const memory = new ArrayBuffer(8);
    const parts = [
      Buffer.from(memory, 1, 1),
      new Uint16Array(memory, 2, 1),
      new DataView(memory, 7),
    ];
    for (const part of parts) Unpooled.wrappedBuffer(part).setByte(0, 0xaa);
    expect(hex(Unpooled.wrappedBuffer(memory))).toBe('00aaaa00000000aa');
    expect(hex(Unpooled.wrappedBuffer(...parts).setShort(0, 0x0102))).toBe('010200aa');
    expect(new Uint8Array(memory)[2]).toBe(2);
  });

  test('owns the buffers among its parts, even if it throws', () => {
    const parts = [pool.buffer(), pool.buffer(), pool.buffer()];
    expect(() => Unpooled.wrappedBuffer(parts[0], 'text', parts[1])).toThrow(refusal.argument);
    Unpooled.wrappedBuffer(parts[2]).release();
    expect(parts.map((part) => part.refCnt)).toEqual([0, 0, 0]);
  });

  test('throws once its memory has been detached', () => {
    const bytes = new Uint8Array(100);
    const buffer = Unpooled.wrappedBuffer(bytes);
    structuredClone(bytes.buffer, { transfer: [bytes.buffer] });
    const uses = [
      () => buffer.getInt(0),
      () => buffer.toString(),
      () => buffer.toBuffer(),
      () => buffer.asBuffer(),
      () => new Lz4Compressor().compress(buffer),
      () => new SnappyCompressor().compress(buffer),
      () => buffer.setString(0, 'a'),
      () => buffer.setBytes(0, Buffer.alloc(1)),
    ];
    for (const use of uses) expect(use).toThrow(/detached/);
  });
});

test('copiedBuffer copies text and bytes, and leaves its sources alone', () => {
  const [bytes, buffer] = [Buffer.from('ab'), pool.buffer().writeString('cd')];
  const copy = Unpooled.copiedBuffer(bytes, buffer);
  bytes.fill(0);
  expect([copy.toString(), buffer.toString(), buffer.release()]).toEqual(['abcd', 'cd', true]);
  expect(hex(Unpooled.copiedBuffer('é'))).toBe('c3a9');
  expect(hex(Unpooled.copiedBuffer('c3a9', 'hex'))).toBe('c3a9');
});

test.each([
  ['the empty buffer', () => Unpooled.EMPTY_BUFFER, ''],
  ['a constant', () => Unpooled.unreleasableBuffer(pool.buffer().writeString('ok')), 'ok'],
])('%s is read-only and cannot be released', (_, make, content) => {
  const constant = make();
  expect([constant.release(), constant.retain(5).slice().release(9)]).toEqual([false, false]);
  expect(constant.release(2 ** 31 - 1)).toBe(false);
  expect([constant.refCnt, constant.toString()]).toEqual([1, content]);
  expect(() => constant.duplicate().writeByte(1)).toThrow(refusal.readOnly);
});

test('a buffer prints its state and its first bytes', () => {
  const buffer = Unpooled.copiedBuffer(`-line\n${'x'.repeat(30)}`).skipBytes(1);
  expect(inspect(buffer.asReadOnly().order('LE'))).toBe(
    '<ByteBuf heap read-only LE readerIndex=1 writerIndex=36 capacity=36 refCnt=1 ' +
      `[6c 69 6e 65 0a${' 78'.repeat(27)} … 3 more]>`,
  );
  expect(JSON.stringify({ buffer })).toBe(`{"buffer":"${inspect(buffer)}"}`);
  expect(buffer.hexDump(1, 18).split('\n')).toEqual([
    '00000000  6c 69 6e 65 0a 78 78 78 78 78 78 78 78 78 78 78  |line.xxxxxxxxxxx|',
    '00000010  78 78                                            |xx|',
  ]);
});

describe('a reference-counted message of your own', () => {
  class Message extends AbstractReferenceCounted {
    deallocate = jest.fn();
  }

  test('is freed once, by its last release', () => {
    const message = retain(touch(new Message()), 2);
    expect([release(message, 2), message.refCnt]).toEqual([false, 1]);
    expect(() => message.release(2)).toThrow(refusal.count);
    expect(() => message.retain(2 ** 31 - 1)).toThrow(refusal.count);
    expect(() => message.retain(0)).toThrow(refusal.range);
    message[Symbol.dispose]();
    expect(() => message.retain()).toThrow(refusal.count);
    expect(() => message.release()).toThrow(refusal.count);
    expect(message.deallocate).toHaveBeenCalledTimes(1);
  });

  test.each([null, undefined, 'text', { release() {} }])(
    'is not %p, which helpers pass',
    (other) => {
      expect([isReferenceCounted(other), release(other)]).toEqual([false, false]);
      expect(retain(touch(other))).toBe(other);
    },
  );
});

test('Buffer.from does not take a ByteBuf for an array', () => {
  const slice = Unpooled.copiedBuffer('hello').slice(0, 2);
  expect(() => Buffer.from(slice)).toThrow(/instance of ByteBuf/);
});
