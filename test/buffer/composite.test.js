const { performance } = require('node:perf_hooks');
const { PooledByteBufAllocator, Unpooled } = require('millrace');
const { pool, refusal } = require('./support/kinds');

const text = (content) => pool.buffer().writeString(content);
const compositeOf = (...parts) => pool.compositeBuffer().addComponents(...parts.map(text));

test('releases each of its components exactly once', () => {
  const parent = text('abc');
  const empty = pool.buffer().retain();
  const composite = pool.compositeBuffer().addComponents(parent.retainedSlice(1, 1), empty);
  expect(composite.retainedSlice().release()).toBe(false);
  expect([parent.refCnt, empty.refCnt]).toEqual([2, 2]);
  composite.release();
  expect([parent.release(), empty.release()]).toEqual([true, true]);
});

test('releases a buffer that it refuses, and those that follow it', () => {
  const composite = compositeOf('a');
  const refused = [text('b'), text('c'), text('d')].map((each) => each.retain());
  expect(() => composite.insertComponent(5, refused[0])).toThrow(refusal.bounds);
  expect(() => composite.addComponents('text', refused[1])).toThrow(refusal.argument);
  expect(() => composite.addComponent(composite.retainedSlice())).toThrow(refusal.argument);
  const outer = Unpooled.wrappedBuffer(Buffer.alloc(1), composite.retain());
  expect(() => composite.addComponent(outer)).toThrow(refusal.argument);
  expect([composite.toString(), composite.release()]).toEqual(['a', true]);
  expect(() => composite.addComponent(refused[2])).toThrow(refusal.count);
  expect(refused.map((each) => each.release())).toEqual([true, true, true]);
});

describe('inside other composites', () => {
  const wrapped = (...parts) => Unpooled.wrappedBuffer(...parts);

  test('a cycle is looked for once in each, however many slices lead to it', () => {
    let rope = compositeOf('a', 'z');
    for (let i = 0; i < 100; i++)
      rope = wrapped(rope.retainedSlice(0, 1), text('-'), rope.slice(1));
    const inner = compositeOf('<');
    const outer = wrapped(text('x'), inner.retain());
    expect(inner.addComponent(rope).toString()).toBe(`<a${'-'.repeat(100)}z`);
    expect([outer.release(), inner.release()]).toEqual([true, true]);
  });

  test('500 deep can be read and released, and more is refused until it is consolidated', () => {
    let nest = text('a');
    for (let depth = 0; depth < 500; depth++) nest = wrapped(nest, text('a'));
    expect(() => wrapped(nest.retain(), text('b'))).toThrow(/fewer than 500 composites deep/);
    expect([nest.toString(), nest.refCnt]).toEqual(['a'.repeat(501), 1]);
    const outer = wrapped(nest.consolidate(), text('b'));
    expect([outer.toString(), outer.release()]).toEqual([`${'a'.repeat(501)}b`, true]);
  });
});

test('copies to and from an array that overlaps a component', () => {
  const pooled = compositeOf('abcdef', 'gh');
  expect(pooled.setBytes(2, pooled.asBuffer(0, 6)).toString()).toBe('ababcdef');
  pooled.release();
  const array = Buffer.from('abcdef');
  Unpooled.wrappedBuffer(array.subarray(3), array.subarray(0, 3)).getBytes(0, array);
  expect(array.toString()).toBe('defabc');
});

test('over plain bytes it needs no release after growing or consolidating', () => {
  const wrapped = () => Unpooled.wrappedBuffer(Buffer.from('a'), Buffer.from('b'));
  const { alloc } = wrapped();
  const before = alloc.metrics().activeBuffers;
  expect([wrapped().writeString('c'), wrapped().consolidate()].map(String)).toEqual(['abc', 'ab']);
  expect(alloc.metrics().activeBuffers).toBe(before);
});

test('refuses to pass the largest capacity', () => {
  const huge = pool.buffer(2 ** 27).setIndex(0, 2 ** 27);
  const composite = pool.compositeBuffer();
  for (let i = 0; i < 15; i++) composite.addComponent(huge.retain());
  expect(() => composite.addComponent(huge.retain())).toThrow(refusal.bounds);
  expect(() => composite.insertComponent(0, huge.retain())).toThrow(refusal.bounds);
  expect([composite.capacity, composite.writerIndex]).toEqual([15 * 2 ** 27, 15 * 2 ** 27]);
  expect([composite.release(), huge.release()]).toEqual([true, true]);
});

test.each(['discardReadBytes', 'discardSomeReadBytes', 'discardReadComponents'])(
  'reads on correctly after %s at a boundary',
  (discard) => {
    const composite = compositeOf('ab', 'cd', 'e');
    expect(composite.readInt()).toBe(0x61626364);
    composite[discard]().addComponents(text('fg'), text('h'));
    expect([composite.readerIndex, composite.numComponents]).toEqual([0, 3]);
    expect(composite.readInt()).toBe(0x65666768);
    expect(composite[discard]().addComponent(text('i')).readByte()).toBe(0x69);
    composite.release();
  },
);

test('keeps its indexes and marks with their bytes', () => {
  const composite = compositeOf('ab', 'cd', 'ef').skipBytes(3).markReaderIndex();
  expect(composite.insertComponent(0, text('xyz')).toString()).toBe('def');
  expect(composite.insertComponent(3, text('-')).toString()).toBe('d-ef');
  expect(composite.removeComponent(1).skipBytes(2).resetReaderIndex().toString()).toBe('d-ef');
  expect(composite.removeComponent(1).toString()).toBe('-ef');
  composite.release();
});

test('maps between bytes and components', () => {
  const composite = compositeOf('ab', '', 'cde', 'f');
  expect([0, 1, 2, 5].map((at) => composite.toComponentIndex(at))).toEqual([0, 0, 2, 3]);
  expect([composite.toByteIndex(3), `${composite.componentAtOffset(4)}`]).toEqual([5, 'cde']);
  expect(composite.decompose(1, 3).map(String)).toEqual(['b', 'cd']);
  expect(composite.asBuffers(1, 5).map(String)).toEqual(['b', 'cde', 'f']);
  expect([composite.isContiguous, composite.component(0).isContiguous]).toEqual([false, true]);
  expect(() => composite.component(4)).toThrow(refusal.bounds);
  expect(() => composite.toComponentIndex(6)).toThrow(refusal.bounds);
  composite.release();
});

test('consolidates itself only above a limit that was asked for', () => {
  const [unlimited, limited] = [pool.compositeBuffer(), pool.compositeBuffer(16)];
  for (let i = 0; i < 17; i++)
    for (const each of [unlimited, limited]) each.addComponent(text('a'));
  expect([unlimited.numComponents, limited.numComponents]).toEqual([17, 1]);
  expect(limited.equals(unlimited)).toBe(true);
  unlimited.release();
  limited.release();
});

test('writes nothing of a value that reaches into a read-only component', () => {
  const composite = compositeOf('ab').addComponent(text('cd').asReadOnly());
  expect(() => composite.setShort(1, 0)).toThrow(refusal.readOnly);
  expect(() => composite.setZero(0, 4)).toThrow(refusal.readOnly);
  for (const view of composite.asBuffers()) view.fill(0);
  expect(composite.setString(0, 'A').toString()).toBe('Abcd');
  composite.release();
});

test('notices a component that was released behind its back, and still frees the others', () => {
  const parts = [text('ab'), text('cd')];
  const composite = pool.compositeBuffer().addComponents(...parts);
  parts[0].release();
  expect(() => composite.getByte(0)).toThrow(refusal.count);
  expect(() => composite.release()).toThrow(refusal.count);
  expect(parts[1].refCnt).toBe(0);
});

test('holds little spare memory when writes alternate with components', () => {
  const alloc = new PooledByteBufAllocator();
  const composite = alloc.compositeBuffer();
  for (let i = 0; i < 200; i++) {
    composite.writeInt(i).addComponent(Unpooled.wrappedBuffer(Buffer.alloc(1000)));
  }
  expect(alloc.metrics().usedBytes).toBe(200 * 16);
  expect([composite.readableBytes, composite.getInt(199 * 1004)]).toEqual([200 * 1004, 199]);
  composite.release();
});

describe('the cost of each component stays level from 1,000 to 10,000', () => {
  const source = Unpooled.wrappedBuffer(Buffer.from('abc\n'));
  const sink = Unpooled.buffer(4);
  const append = (composite) => composite.addComponent(source.retainedSlice());

  /** Times ten composites of 1,000 against one of 10,000, so that both take about as long. */
  function cost(count, build, step) {
    const composites = Array.from({ length: 10_000 / count }, () => Unpooled.compositeBuffer());
    const start = performance.now();
    for (const composite of composites) {
      for (let i = 0; i < count; i++) build(composite);
      for (let i = 0; i < count; i++) step(composite);
      composite.release();
    }
    return performance.now() - start;
  }

  test.each([
    ['prepending', (each) => each.insertComponent(0, source.retainedSlice()), (c) => c.readInt()],
    ['discarding', append, (each) => each.skipBytes(4).discardReadComponents()],
    ['copying out', append, (each) => each.readBytes(sink.clear(), 4).isDirect],
    ['searching', append, (each) => each.skipBytes(each.bytesBefore(10) + 1)],
  ])('when %s', (_, build, step) => {
    // Quadratic work would make the ratio 10. The best of several tries is free of other load.
    const best = [Infinity, Infinity];
    for (let tries = 0; tries < 3 || (tries < 20 && best[1] > 4 * best[0]); tries++) {
      [1000, 10_000].forEach((count, i) => (best[i] = Math.min(best[i], cost(count, build, step))));
    }
    expect(best[1] / best[0]).toBeLessThan(4);
  });
});
