// Exercises all that ZlibEncoder and ZlibDecoder need of node:zlib, on whichever runtime runs it.
const assert = require('node:assert');
const { cut, decode, noise, sample } = require('./support');
const { encodeZlib, ZLIB_CODECS } = require('./zlib-support');

const writes = [sample(3000), noise(140_000), Buffer.alloc(300_000), Buffer.from('x')];
const plain = Buffer.concat(writes);

for (const codec of Object.values(ZLIB_CODECS)) {
  const { format, pack, unpack } = codec;
  for (const options of format === 'gzip' ? [{}] : [{}, { dictionary: writes[0] }]) {
    const read = (stream, size = 5000) => decode(codec, cut(stream, size), options);
    const faultOf = (stream) => read(stream).errors.map(({ reason }) => reason);
    for (const level of [0, 1, 9]) {
      const ours = encodeZlib({ format, level, ...options }, ...writes);
      assert(unpack(ours, options).equals(plain));
    }
    const one = pack(plain, options);
    const count = format === 'raw' ? 1 : 2;
    for (const size of [37, 5000, Infinity]) {
      const result = read(Buffer.concat(Array(count).fill(one)), size);
      assert.deepStrictEqual(result.errors, []);
      assert(result.plain.equals(Buffer.concat(Array(count).fill(plain))));
    }
    assert.deepStrictEqual(faultOf(one.subarray(0, -1)), ['truncated']);
    const garbage = faultOf(Buffer.concat([one, Buffer.alloc(2, 1)]));
    assert.deepStrictEqual(garbage, [format === 'raw' ? 'corrupt' : 'wrong-format']);
    assert.deepStrictEqual(faultOf(Buffer.from(one).fill(0xff, 10, 400)), ['corrupt']);
  }
}
console.log('ok');
