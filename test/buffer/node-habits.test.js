// Calls that are right for a Buffer, made on a ByteBuf.
const { EmbeddedChannel, ReplayingDecoder, Unpooled } = require('millrace');
const { spawnNode } = require('../support/helpers');
const { hex, kinds, refusal } = require('./support/kinds');

describe.each(kinds)('a $name buffer', ({ make }) => {
  let buffer;
  beforeEach(() => void (buffer = make(32).writeString('0123456789abcdef')));
  afterEach(() => buffer.release());

  test.each([
    ['toString', ['utf8', 1, 3], 'getString(index, byteLength, encoding)'],
    ['toString', ['hex', 1], 'getString(index, byteLength, encoding)'],
    ['toString', [undefined, undefined, 3], 'getString(index, byteLength, encoding)'],
    ['readIntLE', [4, 4], 'getIntLE(index)'],
    ['readIntLE', [0, 2], 'readShortLE'],
    ['readFloatLE', [4], 'getFloatLE(index)'],
    ['readDoubleLE', [8], 'getDoubleLE(index)'],
    ['writeIntLE', [1, 0, 4], 'setIntLE(index, value)'],
    ['writeIntLE', [1, 16, 3], 'writeMediumLE'],
    ['writeFloatLE', [1, 0], 'setFloatLE(index, value)'],
    ['writeDoubleLE', [1, 0], 'setDoubleLE(index, value)'],
  ])('refuses %s with %j, and names %s', (method, args, remedy) => {
    expect(() => buffer[method](...args)).toThrow(refusal.argument);
    expect(() => buffer[method](...args)).toThrow(remedy);
    expect([buffer.readerIndex, buffer.writerIndex]).toEqual([0, 16]);
  });

  test('accepts arguments that ask for what the method does anyway', () => {
    expect(buffer.toString('utf8', 0, 16)).toBe('0123456789abcdef');
    buffer.clear().writeIntLE(1, 0, 4).writeFloatLE(2, 4);
    expect([buffer.readIntLE(0, 4), buffer.readFloatLE(4)]).toEqual([1, 2]);
    [3, 4].forEach(buffer.writeIntLE, buffer);
    expect(hex(buffer)).toBe('0300000004000000');
  });
});

test("a replaying decoder's last input refuses a range too", () => {
  class Last extends ReplayingDecoder {
    decode(ctx, input) {
      input.readInt();
    }
    decodeLast(ctx, input, out) {
      out.push(input.toString('utf8', 1, 2));
    }
  }
  const channel = new EmbeddedChannel(new Last());
  channel.writeInbound(Unpooled.copiedBuffer('abc'));
  expect(() => channel.finish()).toThrow('getString(index, byteLength, encoding)');
});

test('equals warns once that a Buffer is never equal', async () => {
  const { result, stderr } = await spawnNode(({ Unpooled }) =>
    [1, 2].map(() => Unpooled.copiedBuffer('a').equals(Buffer.from('a'))),
  );
  expect(result).toEqual([false, false]);
  expect(stderr.match(/MILLRACE_NEVER_EQUAL.*toBuffer\(\)\.equals/g)).toHaveLength(1);
});
