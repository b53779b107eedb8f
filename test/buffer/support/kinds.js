const { PooledByteBufAllocator, SlicingByteBufAllocator, Unpooled } = require('millrace');

const pool = PooledByteBufAllocator.DEFAULT;
const slicing = new SlicingByteBufAllocator({ chunkSize: 512 });
const littleSlicing = new SlicingByteBufAllocator({ chunkSize: 512, order: 'LE' });

const filled = (buffer) => buffer.setIndex(0, buffer.capacity);

/** Components of 1, 0, 2, 3 … bytes, so that values of every width straddle them. */
function composite(capacity) {
  const result = pool.compositeBuffer();
  for (let i = 0; result.capacity < capacity; i++) {
    const size = Math.min(i === 1 ? 0 : i || 1, capacity - result.capacity);
    result.addComponent(filled(i % 2 ? Unpooled.buffer(size) : pool.buffer(size)));
  }
  return result.clear();
}

function nested(capacity) {
  const half = capacity >> 1;
  const parts = [composite(half), composite(capacity - half)];
  return Unpooled.wrappedBuffer(...parts.map(filled)).clear();
}

const sliceOf = (make) => (capacity) =>
  make(capacity + 10)
    .slice(3, capacity)
    .clear();

const wrapped = (capacity) =>
  Unpooled.wrappedBuffer(new Uint8Array(capacity + 5).subarray(5)).clear();

/**
 * Every writable kind of buffer. `make(capacity, maxCapacity)` gives an empty one, which one
 * release frees. `growth` is 'bounded' if it heeds `maxCapacity`, 'unbounded' for a composite, and
 * 'none' if the capacity is its maximum. `netty` is its counterpart in the interop test.
 */
const kinds = [
  ['pooled', 'bounded', 'direct', (...sizes) => pool.buffer(...sizes)],
  ['unpooled direct', 'bounded', 'direct', (...sizes) => Unpooled.directBuffer(...sizes)],
  ['heap', 'bounded', 'heap', (...sizes) => pool.heapBuffer(...sizes)],
  ['slicing', 'bounded', 'direct', (...sizes) => slicing.buffer(...sizes)],
  ['duplicate', 'bounded', 'duplicate', (...sizes) => pool.buffer(...sizes).duplicate()],
  ['little-endian', 'bounded', 'little', (...sizes) => pool.buffer(...sizes).order('LE')],
  ['little-endian slicing', 'bounded', 'little', (...sizes) => littleSlicing.buffer(...sizes)],
  ['wrapped', 'none', 'wrapped', wrapped],
  ['slice', 'none', 'slice', sliceOf((size) => pool.buffer(size))],
  ['slice of a slice', 'none', 'slice', sliceOf(sliceOf((size) => Unpooled.buffer(size)))],
  ['slice of a composite', 'none', 'slice', sliceOf(composite)],
  ['composite', 'unbounded', 'composite', composite],
  ['nested composite', 'unbounded', 'composite', nested],
].map(([name, growth, netty, make]) => ({ name, growth, netty, make }));

/** The readable bytes. */
const hex = (buffer) => buffer.toString('hex');

const codes = {
  argument: 'ERR_MILLRACE_INVALID_ARGUMENT',
  bounds: 'ERR_MILLRACE_INDEX_OUT_OF_BOUNDS',
  count: 'ERR_MILLRACE_ILLEGAL_REFERENCE_COUNT',
  memory: 'ERR_MILLRACE_OUT_OF_MEMORY',
  range: 'ERR_MILLRACE_OUT_OF_RANGE',
  readOnly: 'ERR_MILLRACE_READ_ONLY_BUFFER',
  varint: 'ERR_MILLRACE_MALFORMED_VARINT',
};

/** For `toThrow`: `refusal.bounds` matches an error with that code. */
const refusal = Object.fromEntries(
  Object.entries(codes).map(([name, code]) => [name, expect.objectContaining({ code })]),
);

module.exports = { hex, kinds, pool, refusal };
