// Seeded random operations, for comparing a buffer with a model of it and with Netty's.

/** Each type's width, and the forms that it has. */
const TYPES = {
  Byte: { width: 1, unsigned: true },
  Short: { width: 2, unsigned: true, little: true },
  Medium: { width: 3, unsigned: true, little: true },
  Int: { width: 4, unsigned: true, little: true },
  Long: { width: 8, little: true },
};

/** Returns a function that gives integers from 0 to one below its argument. */
function seeded(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1);
  return (bound) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * bound);
  };
}

/** An operation as `[method, ...arguments]`. Its numbers crowd around the edges of `buffer`. */
function randomOperation(random, buffer, kind) {
  const pick = (...choices) => choices[random(choices.length)];
  const upTo = (limit) => (random(4) === 0 ? pick(0, limit) + random(5) - 2 : random(limit + 1));
  const index = () => upTo(buffer.capacity);
  const length = () => upTo(pick(8, 20, buffer.readableBytes));
  const byte = () => random(4);
  const bytes = () => Buffer.from(Array.from({ length: random(24) }, () => pick(byte(), 200)));

  if (random(2) === 0) {
    const type = pick(...Object.keys(TYPES));
    const order = TYPES[type].little && buffer.order() === 'BE' ? pick('', 'LE') : '';
    const sign = TYPES[type].unsigned ? pick('', 'Unsigned') : '';
    const int = random(2 ** 32) | 0;
    const value = type === 'Long' ? (BigInt(int) << 32n) + BigInt(random(2 ** 32)) : int;
    return pick(
      [`get${sign}${type}${order}`, index()],
      [`read${sign}${type}${order}`],
      [`set${type}${order}`, index(), value],
      [`write${type}${order}`, value],
    );
  }
  return pick(
    ['setIndex', upTo(buffer.writerIndex), index()],
    ['skipBytes', length()],
    [pick('markReaderIndex', 'resetReaderIndex', 'markWriterIndex', 'resetWriterIndex')],
    // What a composite discards "if it is cheap" depends on its components.
    [pick('clear', `discard${kind.growth === 'unbounded' ? '' : pick('', 'Some')}ReadBytes`)],
    ['writeBytes', bytes()],
    ['setBytes', index(), bytes()],
    ['writeZero', length()],
    ['setZero', index(), length()],
    [pick('readBytes', 'readSlice'), length()],
    [pick('slice', 'copy'), index(), length()],
    ['ensureWritable', upTo(100), ...pick([], [false], [true])],
    kind.growth === 'none' ? ['hashCode'] : ['setCapacity', upTo(buffer.capacity + 20)],
    ['indexOf', index(), index(), byte()],
    ['bytesBefore', ...pick([], [length()], [index(), length()]), byte()],
    ['hashCode'],
  );
}

/** The result of an operation as text. A new buffer is given by its bytes. */
function perform(buffer, [method, ...args]) {
  let result;
  try {
    result = buffer[method](...args);
  } catch (error) {
    if (error.code === 'ERR_MILLRACE_READ_ONLY_BUFFER') return 'refused';
    if (error.name === 'IndexOutOfBoundsError' || error.name === 'OutOfRangeError')
      return 'refused';
    throw error;
  }
  if (result === buffer) return 'ok';
  if (typeof result !== 'object') return String(result);
  const text = `[${result.toString('hex')}]`;
  if (method === 'copy' || method === 'readBytes') result.release();
  return text;
}

/**
 * Runs random operations on a new buffer. Returns its first sizes, and each operation with its
 * outcome: the result, both indexes, the capacity and all the bytes. Bytes that growth adds are
 * zeroed after each step, since a pool leaves in them whatever was there.
 */
function runRandomly(kind, seed, count, isLeftOut = () => false) {
  const random = seeded(seed);
  const capacity = 1 + random(80);
  const buffer = kind.make(capacity, capacity + random(300)).setZero(0, capacity);
  const start = { capacity, maxCapacity: buffer.maxCapacity, order: buffer.order() };
  const steps = [];
  while (steps.length < count) {
    const operation = randomOperation(random, buffer, kind);
    if (isLeftOut(operation, buffer, kind)) continue;
    const before = buffer.capacity;
    const result = perform(buffer, operation);
    const fresh = Math.max(before, buffer.writerIndex);
    if (buffer.capacity > fresh) buffer.setZero(fresh, buffer.capacity - fresh);
    const all = buffer.toBuffer(0, buffer.capacity).toString('hex');
    const { readerIndex, writerIndex } = buffer;
    steps.push({ operation, outcome: `${result} ${readerIndex} ${writerIndex} ${all}.` });
  }
  buffer.release();
  return { ...start, steps };
}

/** An operation as one line. Bytes are `x` and hex, and a bigint ends in `L`. */
function formatOperation(operation) {
  const format = (part) => {
    if (typeof part === 'object') return `x${part.toString('hex')}`;
    return typeof part === 'bigint' ? `${part}L` : part;
  };
  return operation.map(format).join(' ');
}

/** Fails at the first step whose outcome is not the expected one, and shows how it got there. */
function expectOutcomes({ steps }, expected, label) {
  expect(expected).toHaveLength(steps.length);
  const at = steps.findIndex(({ outcome }, i) => outcome !== expected[i]);
  if (at < 0) return;
  const context = { label, before: expected[at - 1], step: formatOperation(steps[at].operation) };
  expect({ ...context, outcome: steps[at].outcome }).toEqual({ ...context, outcome: expected[at] });
}

module.exports = { expectOutcomes, formatOperation, runRandomly, seeded, TYPES };
