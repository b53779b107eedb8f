// Mutates sound streams. MILLRACE_FUZZ_SECONDS makes it run for that long, from a new seed, and
// MILLRACE_FUZZ_SEED repeats a case that failed.
const { readdirSync, readFileSync } = require('node:fs');
const path = require('node:path');
const { nextTurn } = require('../../support/helpers');
const { CODECS, compress, cut, decode, noise, sample, seeded, VARIANTS } = require('./support');
const { encodeZlib, gzipWithEveryField, ZLIB_CODECS } = require('./zlib-support');

const seconds = Number(process.env.MILLRACE_FUZZ_SECONDS ?? 0);
const firstSeed = Number(
  process.env.MILLRACE_FUZZ_SEED ?? (seconds > 0 ? Date.now() % 2 ** 30 : 1),
);
const DEFAULT_CASES = 600;
const EDGE_BYTES = [0x00, 0x01, 0x0f, 0x10, 0x1f, 0x20, 0x7f, 0x80, 0xe0, 0xf0, 0xfe, 0xff];

/** Our own streams, and the small ones of other programs, which use more of each format. */
function startingPoints(format) {
  const vectors = path.join(__dirname, '../../vectors/compression');
  const foreign = readdirSync(vectors, { recursive: true })
    .filter((file) => file.startsWith(`${format}-`) && file.includes('.') && !file.includes('-raw'))
    .sort()
    .map((file) => readFileSync(path.join(vectors, file)));
  const own = VARIANTS.filter((variant) => variant.format === format).map((variant) =>
    compress(variant, Buffer.alloc(300, 'abc'), noise(5), sample(200)),
  );
  return [...own, ...foreign.filter(({ length }) => length > 0 && length < 6000)];
}

function mutate(bytes, streams, below) {
  // Most of what can go wrong is in the first headers.
  const at = below(below(2) ? Math.min(bytes.length, 40) : bytes.length);
  const splice = (count, inserted) =>
    Buffer.concat([bytes.subarray(0, at), Buffer.from(inserted), bytes.subarray(at + count)]);
  const other = streams[below(streams.length)];
  const mutations = [
    () => splice(1, [bytes[at] ^ (1 << below(8))]),
    () => splice(1, [bytes[at] + below(5) - 2]),
    () => splice(1, [EDGE_BYTES[below(EDGE_BYTES.length)]]),
    () => splice(4, Buffer.alloc(4, below(2) * 255)),
    () => splice(1 + below(8), []),
    () => splice(0, noise(1 + below(8), at)),
    () => splice(bytes.length, []),
    () => splice(bytes.length, other.subarray(below(other.length))),
    () => Buffer.concat([bytes, other]),
  ];
  return mutations[below(mutations.length)]();
}

function runCase(codec, streams, seed) {
  const below = seeded(seed);
  let stream = streams[below(streams.length)];
  for (let count = 1 + below(3); count > 0; count--) stream = mutate(stream, streams, below);
  // Without checksums, damage gets further.
  const options = codec.format === 'lzf' ? {} : { validateChecksums: below(2) === 0 };
  const whole = decode(codec, [stream], options);
  const split = decode(
    codec,
    cut(stream, () => 1 + below(1 << below(11))),
    options,
  );
  const told = ({ errors }) => errors.map(({ code, message }) => `${code}: ${message}`).join('\n');
  const isSound =
    /^(ERR_MILLRACE_DECOMPRESSION: .*)?$/.test(told(whole)) &&
    told(split) === told(whole) &&
    split.plain.equals(whole.plain) &&
    whole.plain.length <= 255 * stream.length;
  if (!isSound) throw new Error(`MILLRACE_FUZZ_SEED=${seed}\n${told(whole)}\n${told(split)}`);
  return whole.errors.length;
}

test.each(Object.values(CODECS))(
  'a mutated $format stream gives the same bytes, and at most one error, at any split',
  async (codec) => {
    const streams = startingPoints(codec.format);
    const deadline = Date.now() + (seconds * 1000) / Object.keys(CODECS).length;
    let cases = 0;
    let rejected = 0;
    while (cases < DEFAULT_CASES || Date.now() < deadline) {
      rejected += runCase(codec, streams, firstSeed + cases++);
      if (cases % 200 === 0) await nextTurn();
    }
    // Otherwise the mutations are too mild, or too wild, to show much.
    expect(rejected).toBeGreaterThan(cases / 4);
    expect(rejected).toBeLessThan(cases);
  },
  (seconds + 60) * 1000,
);

/** Of several zlib streams in a row, Node reads only the first. */
function nodeAgrees({ format, unpack }, stream, plain) {
  const expected = unpack(stream);
  return expected.equals(format === 'zlib' ? plain.subarray(0, expected.length) : plain);
}

function runZlibCase(codec, streams, seed) {
  const below = seeded(seed);
  let stream = streams[below(streams.length)];
  for (let count = 1 + below(2); count > 0; count--) stream = mutate(stream, streams, below);
  const whole = decode(codec, [stream]);
  const split = decode(
    codec,
    cut(stream, () => 1 + below(1 << below(9))),
  );
  const told = ({ errors }) => errors.map(({ code, message }) => `${code}: ${message}`).join('\n');
  // zlib gives nothing of the call in which it meets damage, and reads decide where calls start.
  const length = /damaged/.test(told(whole))
    ? Math.min(whole.plain.length, split.plain.length)
    : Infinity;
  const isSound =
    /^(ERR_MILLRACE_DECOMPRESSION: .*)?$/.test(told(whole)) &&
    told(split) === told(whole) &&
    split.plain.subarray(0, length).equals(whole.plain.subarray(0, length)) &&
    (whole.errors.length > 0 || stream.length === 0 || nodeAgrees(codec, stream, whole.plain));
  if (!isSound) throw new Error(`MILLRACE_FUZZ_SEED=${seed}\n${told(whole)}\n${told(split)}`);
  return whole.errors.length;
}

test.each(Object.values(ZLIB_CODECS))(
  'a mutated $format stream gives the same verdict at any split, and passes only if Node reads it',
  async (codec) => {
    const { format, pack } = codec;
    const streams = [
      encodeZlib({ format }, Buffer.alloc(300, 'abc'), noise(5), sample(200)),
      pack(sample(2000)),
      pack(noise(50), { level: 0 }),
      format === 'gzip' ? gzipWithEveryField('text') : pack(Buffer.alloc(60_000)),
    ];
    const deadline = Date.now() + (seconds * 1000) / Object.keys(CODECS).length;
    let cases = 0;
    let rejected = 0;
    while (cases < DEFAULT_CASES / 2 || Date.now() < deadline) {
      rejected += runZlibCase(codec, streams, firstSeed + cases++);
      if (cases % 100 === 0) await nextTurn();
    }
    expect(rejected).toBeGreaterThan(cases / 4);
    expect(rejected).toBeLessThan(cases);
  },
  (seconds + 60) * 1000,
);
