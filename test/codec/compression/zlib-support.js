const zlib = require('node:zlib');
const { EmbeddedChannel, ZlibDecoder, ZlibEncoder } = require('millrace');
const { takeAll } = require('./support');

/** Each format, with Node's own one-shot functions for it. */
const ZLIB_CODECS = Object.fromEntries(
  [
    ['gzip', zlib.gzipSync, zlib.gunzipSync],
    ['zlib', zlib.deflateSync, zlib.inflateSync],
    ['raw', zlib.deflateRawSync, zlib.inflateRawSync],
  ].map(([format, pack, unpack]) => {
    class Decoder extends ZlibDecoder {
      constructor(options) {
        super({ format, ...options });
      }
    }
    return [format, { format, pack, unpack, Decoder }];
  }),
);

/** The whole stream that a `ZlibEncoder` makes of the writes, each of which is flushed. */
function encodeZlib(options, ...writes) {
  const channel = new EmbeddedChannel(new ZlibEncoder(options));
  for (const bytes of writes) channel.writeOutbound(bytes);
  channel.finish();
  return Buffer.concat(takeAll(() => channel.readOutbound()));
}

/** A gzip stream whose header has an extra field, a name, a comment and a checksum. */
function gzipWithEveryField(plain) {
  const fixed = '\x1f\x8b\x08\x1e\0\0\0\0\0\x03';
  const header = Buffer.from(`${fixed}\x06\0ab\x02\0\0\0name\0comment\0`, 'latin1');
  const checksum = Buffer.alloc(2);
  checksum.writeUInt16LE(zlib.crc32(header) & 0xffff);
  return Buffer.concat([header, checksum, zlib.gzipSync(plain).subarray(fixed.length)]);
}

module.exports = { encodeZlib, gzipWithEveryField, ZLIB_CODECS };
