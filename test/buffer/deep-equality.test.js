const assert = require('node:assert');
const { inspect, stripVTControlCharacters } = require('node:util');
const { ByteBuf, SlicingByteBufAllocator } = require('millrace');
const { thrownBy } = require('../support/helpers');
const { faultsOf, pooled, SECRET, SECRET_PATTERN } = require('./support/comparisons');
const { hex, kinds } = require('./support/kinds');

const COMPARISONS = {
  toEqual: (a, b) => expect(a).toEqual(b),
  toStrictEqual: (a, b) => expect(a).toStrictEqual(b),
  toMatchObject: (a, b) => expect({ message: a }).toMatchObject({ message: b }),
  toContainEqual: (a, b) => expect([a]).toContainEqual(b),
  toHaveBeenCalledWith: (a, b) => {
    const listener = jest.fn();
    listener(a);
    expect(listener).toHaveBeenCalledWith(b);
  },
  deepEqual: assert.deepEqual,
  deepStrictEqual: assert.deepStrictEqual,
};

test.each(Object.keys(COMPARISONS))(
  '%s goes by the readable bytes, and shows no others',
  (name) => {
    expect(faultsOf(COMPARISONS[name])).toEqual([]);
  },
);

test.each(['toEqual', 'deepStrictEqual'])('%s shows the bytes of both sides', (name) => {
  const [a, b] = [pooled('abc'), pooled('abd')];
  const { message } = thrownBy(() => COMPARISONS[name](a, b));
  for (const bytes of ['61 62 63', '61 62 64']) {
    expect(stripVTControlCharacters(message)).toContain(bytes);
  }
  a.release();
  b.release();
});

test.each(kinds)('a $name buffer works on after it was compared', ({ make }) => {
  const [a, b] = [make(2).writeByte(1), make(2).writeByte(1)];
  expect(a).toEqual(b);
  expect(a.writeByte(2)).not.toEqual(b);
  expect(a).toEqual(b.writeByte(2));
  expect(a).toEqual(expect.any(ByteBuf));
  expect(a).toMatchObject({ readableBytes: 2 });
  expect([a.readByte(), hex(a), a.release(), b.release()]).toEqual([1, '02', true, true]);
});

test('a slicing allocator shows none of its chunk', () => {
  const alloc = new SlicingByteBufAllocator();
  alloc.buffer().writeString(SECRET);
  expect(inspect(alloc, { depth: Infinity })).not.toMatch(SECRET_PATTERN);
});
