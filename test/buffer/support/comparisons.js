// Pairs of messages for a test tool to compare. It uses no tool itself, so that each can run it.
const { DatagramPacket, HAProxyMessage, PooledByteBufAllocator, Unpooled } = require('millrace');

const pool = new PooledByteBufAllocator();
const SECRET = 'QZQZ'.repeat(4);
/** As text, in hex and as the numbers of an array. */
const SECRET_PATTERN = /QZQZ|51 ?5a ?51|81,\s+90,\s+81/;

/** Its neighbours, and the room beyond its writer index, hold the secret. */
function pooled(text) {
  const buffer = pool.buffer(text.length + SECRET.length);
  return buffer.writeString(text).setString(text.length, SECRET);
}

const slice = (text) => pooled(SECRET + text + SECRET).slice(SECRET.length, text.length);
const composite = (text) => pool.compositeBuffer().addComponents(slice(text), pooled(''));

const BUFFERS = {
  pooled,
  slice,
  composite,
  'partly read': (text) => pooled(SECRET + text).skipBytes(SECRET.length),
  'partly read composite': (text) => composite(`-${text}`).skipBytes(1),
  'little-endian': (text) => pooled(text).order('LE'),
  heap: (text) => Unpooled.copiedBuffer(text),
};

/** Each makes something that holds the text, and that one release frees. */
const MESSAGES = {
  ...BUFFERS,
  long: (text) => pooled('-'.repeat(2 ** 20) + text),
  packet: (text) => new DatagramPacket(slice(text), { host: '127.0.0.1', port: 9 }),
  'PROXY header': (text) =>
    new HAProxyMessage({ command: 'LOCAL', tlvs: [{ type: 0xe0, content: slice(text) }] }),
};

/** The error that `compare` throws for the two, if any. Releases them. */
function failureOf(compare, a, b) {
  try {
    compare(a, b);
    return undefined;
  } catch (error) {
    return error;
  } finally {
    for (const each of [a, b]) if (each.refCnt > 0) each.release();
  }
}

/**
 * What is wrong with `compare`, which must throw unless its two arguments are deeply equal.
 * `print` gives the text that a user is shown for its error.
 */
function faultsOf(compare, print = (error) => error.message) {
  const faults = [];
  const expectEqual = (name, a, b) => {
    if (failureOf(compare, a, b)) faults.push(`${name}: equal bytes differ`);
  };
  const expectToDiffer = (name, a, b, wrap = (message) => message) => {
    const error = failureOf(() => compare(wrap(a, 1), wrap(b, 2)), a, b);
    if (!error) return faults.push(`${name}: different bytes are equal`);
    const text = print(error);
    if (error instanceof TypeError) faults.push(`${name}: ${error.stack}`);
    if (SECRET_PATTERN.test(text)) faults.push(`${name}: other bytes are shown`);
    if (text.length > 10_000) faults.push(`${name}: ${text.length} characters are shown`);
  };
  for (const [name, make] of Object.entries(MESSAGES)) {
    expectEqual(name, make('x'), make('x'));
    expectToDiffer(name, make('x'), make('y'));
    expectToDiffer(`${name}, longer`, make('xx'), make('x'));
    // The comparison ends before it reaches the messages, which are printed all the same.
    expectToDiffer(`${name}, nested`, make('x'), make('x'), (message, id) =>
      Array(id).fill(message),
    );
  }
  for (const name of ['slice', 'partly read', 'heap']) {
    expectEqual(`pooled and ${name}`, pooled('x'), BUFFERS[name]('x'));
  }
  const released = (text) => {
    const buffer = pooled(text);
    buffer.release();
    return buffer;
  };
  expectToDiffer('released', released('x'), released('y'));
  expectToDiffer('allocator', pooled('x'), pooled('x'), ({ alloc }, id) => ({ alloc, id }));
  return faults;
}

module.exports = { faultsOf, pooled, SECRET, SECRET_PATTERN };
