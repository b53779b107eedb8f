// Adds this version's streams to test/vectors/compression/golden. It never overwrites any.
const { mkdirSync, writeFileSync } = require('node:fs');
const path = require('node:path');
const { version } = require('millrace/package.json');
const { compress, digest, noise, sample, VARIANTS } = require('./support');
const { encodeZlib, ZLIB_CODECS } = require('./zlib-support');

const folder = path.join(__dirname, '../../vectors/compression/golden', version);
// Stored and compressed blocks, far matches, and a write that fills more than one block.
const passage = sample(1500, 2);
const spaced = Buffer.concat([passage, Buffer.alloc(9000, 'ab'), passage, Buffer.alloc(60_000)]);
const writes = [Buffer.from('x'), noise(200), sample(3000), spaced];

const streams = [
  ...VARIANTS.map((variant) => ({ ...variant, bytes: compress(variant, ...writes) })),
  ...Object.keys(ZLIB_CODECS).map((format) => {
    const options = { format };
    return { name: format, format, options, bytes: encodeZlib(options, ...writes) };
  }),
];

mkdirSync(folder);
const manifest = streams.map(({ name, format, options, bytes }) => {
  const file = `${name}.bin`;
  writeFileSync(path.join(folder, file), bytes);
  return JSON.stringify({ file, format, options, ...digest(Buffer.concat(writes)) });
});
writeFileSync(path.join(folder, 'manifest.json'), `[\n${manifest.join(',\n')}\n]\n`);
