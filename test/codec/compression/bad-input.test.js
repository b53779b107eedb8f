const zlib = require('node:zlib');
const {
  DecoderError,
  DecompressionError,
  EmbeddedChannel,
  PooledByteBufAllocator,
} = require('millrace');
const { thrownBy } = require('../../support/helpers');
const {
  alloc,
  CODECS,
  compress,
  compressEach,
  cut,
  decode,
  decompress,
  expectSame,
  hex,
  noise,
  pooled,
  sample,
  VARIANTS,
} = require('./support');

const { lz4, snappy, fastlz, lzf } = CODECS;
const A = Buffer.alloc(40, 'abcd');
const LZ4_A = '4f 61626364 0400 0c 50 6461626364';
const FASTLZ_A = '03 61626364 e01803 02 626364';
const ID = 'ff060000 734e61507059';
const FRAME = '04224d18 6040 82';
const unchecked = { validateChecksums: false };

const word = (value) => Buffer.from(Uint32Array.of(value).buffer).toString('hex');
const lz4Block = (token, length, plainLength, payload = '', checksum = 0) =>
  `4c5a34426c6f636b ${token} ${[length, plainLength, checksum].map(word).join('')} ${payload}`;

/** The one error that the stream gives, which must be the same byte by byte. */
function failure(codec, stream, options) {
  const [whole, split] = [[stream], cut(stream, 1)].map((pieces) => decode(codec, pieces, options));
  expect(whole.errors).toHaveLength(1);
  expect(split.errors.map(({ message }) => message)).toEqual([whole.errors[0].message]);
  return whole.errors[0];
}

// Those that stop after a header show that it is judged before its payload is awaited.
// prettier-ignore
const CASES = [
  [lz4, 'an unknown method', lz4Block('36', 1, 1), 'corrupt', /method 3/],
  [lz4, 'a length above its size class', lz4Block('10', 1025, 1025), 'corrupt', /class is 1024/],
  [lz4, 'a length of 2 ** 32 - 1', lz4Block('1f', -1, -1), 'corrupt', /4294967295/],
  [lz4, 'unequal stored lengths', lz4Block('16', 2, 3), 'corrupt', /2 bytes cannot hold 3/],
  [lz4, 'a payload and no plain bytes', lz4Block('26', 1, 0), 'corrupt', /cannot hold 0/],
  [lz4, 'plain bytes and no payload', lz4Block('26', 0, 1), 'corrupt', /cannot hold 1/],
  [lz4, '32 MiB from one byte', lz4Block('2f', 1, 2 ** 25), 'corrupt', /cannot hold/],
  [lz4, 'a payload too long for its block', lz4Block('26', 2 ** 30, 40), 'corrupt', /cannot hold/],
  [lz4, 'a checksum in the end block', lz4Block('16', 0, 0, '', 1), 'corrupt', /end block/],
  [lz4, 'more bytes than stated', lz4Block('26', 14, 39, LZ4_A), 'corrupt', /more bytes/],
  [lz4, 'fewer bytes than stated', lz4Block('26', 14, 41, LZ4_A), 'corrupt', /fewer bytes/],
  [lz4, 'a byte after the last sequence', lz4Block('26', 15, 40, `${LZ4_A} 00`), 'corrupt', /damaged/],
  [lz4, 'a distance of 0', lz4Block('26', 14, 40, LZ4_A.replace('0400', '0000')), 'corrupt', /damaged/],
  [lz4, 'a match before the start', lz4Block('26', 14, 40, LZ4_A.replace('0400', '0500')), 'corrupt', /damaged/],
  [lz4, 'a frame of version 2', '04224d18 a040', 'unsupported', /version/],
  [lz4, 'a reserved flag', '04224d18 6240', 'unsupported', /reserved/],
  [lz4, 'a bad block size', '04224d18 6041', 'corrupt', /block size/],
  [lz4, 'a dictionary', '04224d18 6140 01000000 00', 'unsupported', /dictionary/],
  [lz4, "a block above the frame's limit", `${FRAME} 01000100`, 'corrupt', /limit of 65536/],
  [lz4, "output above the frame's limit", `${FRAME} 0c010000 1f 61 0100 ${'ff'.repeat(257)}00 50 6161616161`, 'corrupt', /limit of 65536/],
  [lz4, 'an independent block that looks back', `${FRAME} 04000080 61626364 09000000 00 0400 50 6161616161`, 'corrupt', /damaged/],
  [lz4, 'too little content', '04224d18 6840 0200000000000001 00 01000080 61 00000000', 'corrupt', /fewer bytes than the 72057594037927938/],
  [lz4, 'too much content', '04224d18 6840 0100000000000000 00 02000080 6161', 'corrupt', /more bytes than the 1 /],
  [lz4, 'no end mark', `${FRAME} 01000080 61`, 'truncated', /end of the frame/],
  [lz4, 'bytes after the frame', `${FRAME} 00000000 00`, 'wrong-format', /offset 11/],
  [lz4, 'half a skippable frame', '5a2a4d18 ffffffff 0000', 'truncated', /offset 0.*10 bytes into/],
  [snappy, 'padding before the identifier', `fe000000 ${ID}`, 'wrong-format', /signature/],
  [snappy, 'a wrong second identifier', `${ID} ff060000 734e61507058`, 'wrong-format', /offset 10/],
  [snappy, 'a reserved chunk', `${ID} 7f`, 'unsupported', /type 127/],
  [snappy, 'no room for a checksum', `${ID} 00030000`, 'corrupt', /too short/],
  [snappy, 'a stored chunk of 65,537 bytes', `${ID} 01050001`, 'too-large', /65537/],
  [snappy, 'a payload of 16 MiB', `${ID} 00ffffff`, 'too-large', /16777211/],
  [snappy, 'a block that states 4 GiB', `${ID} 00090000 00000000 ffffffff0f`, 'too-large', /4294967295/],
  [snappy, 'an endless length', `${ID} 000a0000 00000000 808080808000`, 'corrupt', /valid length/],
  [snappy, 'an empty payload', `${ID} 00040000 00000000`, 'corrupt', /valid length/],
  [snappy, 'more bytes than stated', `${ID} 000d0000 00000000 27 0c61626364 8e0400`, 'corrupt', /damaged/],
  [snappy, 'fewer bytes than stated', `${ID} 000d0000 00000000 29 0c61626364 8e0400`, 'corrupt', /damaged/],
  [snappy, 'a distance of 0', `${ID} 000d0000 00000000 28 0c61626364 8e0000`, 'corrupt', /damaged/],
  [snappy, 'a match before the start', `${ID} 000d0000 00000000 28 0c61626364 8e0500`, 'corrupt', /damaged/],
  [snappy, 'half a skippable chunk', `${ID} 80050000 00`, 'truncated', /offset 10/],
  [fastlz, 'level 3', '464c5a01 0002 0001 4061', 'corrupt', /first byte/],
  [fastlz, 'a plain length of 0', '464c5a01 0002 0000 0061', 'corrupt', /length of 0/],
  [fastlz, 'an empty payload', '464c5a01 0000 0001', 'corrupt', /inside an instruction/],
  [fastlz, 'half a match', '464c5a01 0003 0004 006120', 'corrupt', /inside an instruction/],
  [fastlz, 'more bytes than stated', `464c5a01 000c 0027 ${FASTLZ_A}`, 'corrupt', /more bytes/],
  [fastlz, 'fewer bytes than stated', `464c5a01 000c 0029 ${FASTLZ_A}`, 'corrupt', /fewer bytes/],
  [lzf, 'an unknown type', '5a5602', 'corrupt', /type 2/],
  [lzf, 'a FastLZ level 2 block', '5a5601 0002 0001 2061', 'corrupt', /first byte/],
  [lzf, 'a match before the start', '5a5601 0004 0004 0061 2001', 'corrupt', /before the start/],
  [lzf, 'unused payload', `5a5601 000e 0028 ${FASTLZ_A} 0061`, 'corrupt', /more bytes/],
];

test.each(CASES.map(([codec, ...rest]) => [codec.format, ...rest]))(
  '%s refuses %s',
  (format, _name, bytes, reason, message) => {
    const error = failure(CODECS[format], hex(bytes), format === 'lzf' ? {} : unchecked);
    expect(error).toMatchObject({ code: 'ERR_MILLRACE_DECOMPRESSION', format, reason });
    expect(error.message).toMatch(message);
  },
);

test.each([
  [
    'an LZ4Block end block with method 2',
    lz4,
    `${lz4Block('26', 14, 40, LZ4_A)}${lz4Block('26', 0, 0)}`,
  ],
  ['a Snappy length in five bytes', snappy, `${ID} 00110000 00000000 a880808000 0c61626364 8e0400`],
  [
    'a last Snappy literal in the long form',
    snappy,
    `${ID} 00110000 00000000 28 0c61626364 8a0400 f4000064`,
  ],
  ['unknown FastLZ flags', fastlz, `464c5a83 000c 0028 ${FASTLZ_A}`],
])('accepts %s', (_name, codec, bytes) => {
  expectSame(decompress(codec, hex(bytes), unchecked), A);
});

describe.each(Object.values(CODECS))('$format', (codec) => {
  const others = [
    ['gzip', zlib.gzipSync(A)],
    ['zlib', zlib.deflateSync(A)],
    ['snappy-java', hex('82534e4150505900 00000001')],
    ['legacy LZ4', hex('02214c18 0e000000')],
    ['Zstandard', hex('28b52ffd 00')],
    ...[
      ['LZ4Block', lz4],
      ['LZ4 frame', { ...lz4, options: { format: 'frame' } }],
      ['framed Snappy', snappy],
      ['FastLZ stream', fastlz],
      ['LZF stream', lzf],
    ]
      .filter(([, { format }]) => format !== codec.format)
      .map(([name, other]) => [name, compress(other, A)]),
  ];

  test.each(others)('names input that is %s', (name, stream) => {
    const error = failure(codec, stream);
    expect(error).toMatchObject({ reason: 'wrong-format', offset: 0 });
    expect(error.message).toMatch(new RegExp(`the input is .*${name}`));
  });

  test('gives the blocks before the damage, one error with its offset, and nothing after', () => {
    const good = compressEach(codec, [A])[0];
    const { blocks, errors } = decode(codec, [Buffer.concat([good, hex('33 33'), good]), good]);
    expect(blocks).toEqual([A]);
    expect(errors).toHaveLength(1);
    expect(errors[0]).toBeInstanceOf(DecompressionError);
    expect(errors[0]).toBeInstanceOf(DecoderError);
    expect(errors[0]).toMatchObject({ format: codec.format, offset: good.length });
    expect(errors[0].message).toContain(`offset ${good.length}`);
  });

  test('delivers nothing more once a block was lost for want of memory', () => {
    const input = pooled(compress(codec, sample(30_000), A));
    const small = new PooledByteBufAllocator({ pageSize: 4096, maxOrder: 4, maxMemory: 65536 });
    const hog = small.buffer(65536);
    const decompressor = new codec.Decompressor();
    expect(thrownBy(() => decompressor.decompress(input, small)).code).toMatch(/MEMORY/);
    hog.release();
    expect(decompressor.decompress(input, small)).toBeUndefined();
    input.release();
  });
});

describe.each(VARIANTS)('$name', (variant) => {
  test.each([
    ['stored', noise(501)],
    ['compressed', Buffer.alloc(501)],
  ])('holds a %s block to maxBlockSize', (_name, plain) => {
    const stream = compress(variant, plain);
    expectSame(decompress(variant, stream, { maxBlockSize: 501 }), plain);
    const error = failure(variant, stream, { maxBlockSize: 500 });
    expect(error.reason).toBe('too-large');
    expect(error.message).toMatch(/maxBlockSize.* 500/);
  });

  if (variant.isChecked || variant.options.format === 'frame') {
    test('validates checksums unless it is told not to', () => {
      const plain = noise(100);
      const stream = compress(variant, plain);
      stream[stream.indexOf(plain) + 50] ^= 1;
      plain[50] ^= 1;
      expect(failure(variant, stream).reason).toBe('checksum');
      expectSame(decompress(variant, stream, unchecked), plain);
    });
  }
});

test.each([
  [lz4, '04224d18 6070 73 00003000'],
  [snappy, `${ID} 00000005`],
])('does not wait for a payload that no block within maxBlockSize needs (%#)', (codec, header) => {
  const error = failure(codec, hex(header), { maxBlockSize: 1000 });
  expect(error.reason).toBe('too-large');
  expect(error.message).toMatch(/maxBlockSize, 1000/);
});

test('accepts the most wasteful blocks that are within maxBlockSize', () => {
  const options = { ...unchecked, maxBlockSize: 2 };
  const wide = `${ID} 00150000 00000000 8280808000 fc0000000061 fc0000000062`;
  expect(decompress(snappy, hex(wide), options).toString()).toBe('ab');
  expect(decompress(lz4, hex(`${FRAME} 03000000 206162 00000000`), options).toString()).toBe('ab');
});

test("validates an LZ4 frame's header", () => {
  expect(failure(lz4, hex('04224d18 6040 83')).message).toMatch(/header has the checksum/);
});

test.each([
  [snappy, `${ID} feffffff`, 2 ** 24 - 1],
  [lz4, '502a4d18 00000001', 2 ** 24],
])('drops what is to be skipped as it arrives (%#)', (codec, header, length) => {
  const channel = new EmbeddedChannel(new codec.Decoder());
  const before = alloc.metrics().usedBytes;
  channel.writeInbound(pooled(hex(header)));
  for (const piece of cut(Buffer.alloc(length), 2 ** 20)) {
    channel.writeInbound(pooled(piece));
    expect(alloc.metrics().usedBytes).toBe(before);
  }
  expect(channel.writeInbound(pooled(compress(codec, A)))).toBe(true);
  channel.finishAndReleaseAll();
});
