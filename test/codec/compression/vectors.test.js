const { readdirSync, readFileSync } = require('node:fs');
const path = require('node:path');
const { CODECS, cut, decompress, digest, hex, seeded } = require('./support');
const { ZLIB_CODECS } = require('./zlib-support');

const folder = path.join(__dirname, '../../vectors/compression');

function load(directory) {
  const entries = JSON.parse(readFileSync(path.join(folder, directory, 'manifest.json'), 'utf8'));
  return entries.map((entry) => {
    const file = path.join(directory, entry.file);
    return { ...entry, file, bytes: readFileSync(path.join(folder, file)) };
  });
}

const short = (value) => Buffer.of(value >> 8, value & 255);

/** What makes a stream of a block that has no framing. */
const HEADERS = {
  'fastlz-raw': (size, length) => [hex('46 4c 5a 01'), short(size), short(length)],
  'lzf-raw': (size, length) => [hex('5a 56 01'), short(size), short(length)],
  'snappy-raw': (size) => [
    hex('ff 06 00 00 73 4e 61 50 70 59 00'),
    short(size + 4).reverse(),
    Buffer.alloc(5),
  ],
};

function expectAtAnySplit(format, stream, { length, sha256 }, options) {
  const below = seeded(stream.length);
  const splits = [[stream], cut(stream, () => 1 + below(40)), cut(stream, () => 1 + below(9000))];
  if (stream.length < 10_000) splits.push(cut(stream, 1));
  for (let at = 1; at < stream.length && stream.length < 200; at++) {
    splits.push([stream.subarray(0, at), stream.subarray(at)]);
  }
  const codec = CODECS[format] ?? ZLIB_CODECS[format];
  const results = splits.map((pieces) => digest(decompress(codec, pieces, options)));
  expect(results).toEqual(splits.map(() => ({ length, sha256 })));
}

test.each(load('.'))('$file, from $producer, decodes at any split', (vector) => {
  const kind = path.dirname(vector.file);
  const header = HEADERS[kind]?.(vector.bytes.length, vector.length) ?? [];
  const options = kind === 'snappy-raw' ? { validateChecksums: false } : {};
  expectAtAnySplit(kind.split('-')[0], Buffer.concat([...header, vector.bytes]), vector, options);
});

const golden = readdirSync(path.join(folder, 'golden')).flatMap((name) => load(`golden/${name}`));

test.each(golden)('$file, which a release wrote, still decodes', (vector) => {
  expectAtAnySplit(vector.format, vector.bytes, vector);
});

test('every release after 0.1.0 has kept a stream in each zlib format', () => {
  const lacking = readdirSync(path.join(folder, 'golden')).filter((name) => {
    const formats = load(`golden/${name}`).map(({ format }) => format);
    return !Object.keys(ZLIB_CODECS).every((format) => formats.includes(format));
  });
  expect(lacking).toEqual(['0.1.0']);
});
