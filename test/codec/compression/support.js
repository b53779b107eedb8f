const { createHash } = require('node:crypto');
const millrace = require('millrace');
const { pooled } = require('../../support/decoding');

const { PooledByteBufAllocator, Unpooled } = millrace;
const alloc = PooledByteBufAllocator.DEFAULT;

function codec(format, name, handler) {
  return {
    format,
    Compressor: millrace[`${name}Compressor`],
    Decompressor: millrace[`${name}Decompressor`],
    Encoder: millrace[`${handler}Encoder`],
    Decoder: millrace[`${handler}Decoder`],
  };
}

const CODECS = {
  lz4: codec('lz4', 'Lz4', 'Lz4Frame'),
  snappy: codec('snappy', 'Snappy', 'SnappyFrame'),
  fastlz: codec('fastlz', 'FastLz', 'FastLzFrame'),
  lzf: codec('lzf', 'Lzf', 'Lzf'),
};

/** Every way of writing a stream. `isChecked` says that a checksum covers each block. */
const VARIANTS = [
  ['lz4', 'lz4', {}, true],
  ['lz4-high', 'lz4', { highCompression: true }, true],
  ['lz4-small-blocks', 'lz4', { blockSize: 1000 }, true],
  ['lz4-frame', 'lz4', { format: 'frame' }, false],
  ['lz4-frame-high', 'lz4', { format: 'frame', highCompression: true, blockSize: 2 ** 18 }, false],
  ['lz4-frame-checked', 'lz4', { format: 'frame', blockChecksums: true, blockSize: 3000 }, true],
  ['snappy', 'snappy', {}, true],
  ['snappy-jumbo', 'snappy', { blockSize: 65536 }, true],
  ['fastlz', 'fastlz', {}, false],
  ['fastlz-1-checked', 'fastlz', { level: 1, checksum: true }, true],
  ['fastlz-2-checked', 'fastlz', { level: 2, checksum: true }, true],
  ['lzf', 'lzf', {}, false],
].map(([name, format, options, isChecked]) => ({ name, ...CODECS[format], options, isChecked }));

/** Returns `below(n)`, which gives the same integers for the same seed. */
function seeded(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1) | 1;
  return (bound) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return Math.floor(((state >>> 0) / 2 ** 32) * bound);
  };
}

function noise(length, seed = 1) {
  const below = seeded(seed);
  return Buffer.alloc(length).map(() => below(256));
}

const EDGE_LENGTHS = [3, 4, 5, 8, 9, 18, 19, 32, 33, 64, 65, 264, 265, 266, 274, 519];
const EDGE_DISTANCES = [1, 2, 31, 32, 2047, 2048, 8191, 8192, 8193, 32768, 40000, 65535, 65536];

/** Literals and repeats, many at lengths and distances where some format changes its encoding. */
function sample(length, seed = 1) {
  const below = seeded(seed);
  const pick = (edges, bound) => (below(4) === 0 ? edges[below(edges.length)] : 1 + below(bound));
  const bytes = Buffer.alloc(length);
  for (let at = 0; at < length;) {
    const distance = pick(EDGE_DISTANCES, 600);
    const isRepeat = distance <= at && below(4) > 0;
    const end = Math.min(length, at + pick(EDGE_LENGTHS, 20));
    for (; at < end; at++) bytes[at] = isRepeat ? bytes[at - distance] : below(256);
  }
  return bytes;
}

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const digest = (bytes) => ({
  length: bytes.length,
  sha256: createHash('sha256').update(bytes).digest('hex'),
});

/** Copies the buffer's bytes and releases it. */
function take(buffer) {
  const bytes = buffer.toBuffer();
  buffer.release();
  return bytes;
}

function takeAll(next) {
  const parts = [];
  for (let buffer; (buffer = next());) parts.push(take(buffer));
  return parts;
}

/** `size` is a number, or a function that gives the next one. */
function cut(bytes, size) {
  const pieces = [];
  for (let at = 0; at < bytes.length; at += pieces.at(-1).length) {
    pieces.push(bytes.subarray(at, at + (typeof size === 'number' ? size : size())));
  }
  return pieces;
}

/** The output for each piece, and then the trailer. */
function compressEach({ Compressor, options }, pieces) {
  const compressor = new Compressor(options);
  const parts = pieces.map((piece) =>
    take(compressor.compress(Unpooled.wrappedBuffer(piece), alloc)),
  );
  return [...parts, take(compressor.finish(alloc))];
}

const compress = (variant, ...pieces) => Buffer.concat(compressEach(variant, pieces));

/** Feeds the pieces to a decoder as reads, and closes. Returns all that came out. */
function decode({ Decoder }, pieces, options) {
  const errors = [];
  const channel = new millrace.EmbeddedChannel(new Decoder(options), {
    exceptionCaught: (_ctx, error) => errors.push(error),
  });
  for (const piece of pieces) channel.writeInbound(pooled(piece));
  channel.finish();
  const blocks = takeAll(() => channel.readInbound());
  return { plain: Buffer.concat(blocks), blocks, errors };
}

/** The plain bytes of a stream that must be sound. */
function decompress(variant, stream, options) {
  const { plain, errors } = decode(variant, [stream].flat(), options);
  if (errors.length > 0) throw errors[0];
  return plain;
}

/** `toEqual` takes seconds for large buffers. */
function expectSame(actual, expected) {
  if (!actual.equals(expected)) expect(digest(actual)).toEqual(digest(expected));
}

module.exports = {
  alloc,
  CODECS,
  compress,
  compressEach,
  cut,
  decode,
  decompress,
  digest,
  expectSame,
  hex,
  noise,
  pooled,
  sample,
  seeded,
  take,
  takeAll,
  VARIANTS,
};
