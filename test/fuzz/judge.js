// Decodes blocks with lz4-napi or snappy for a fuzzer, until its input ends. See judge.h.
// usage: node judge.js lz4|snappy
const { writeSync } = require('node:fs');

const DECODERS = {
  lz4: (block, history) => require('lz4-napi').uncompressSync(block, history),
  snappy: (block) => require('snappy').uncompressSync(block, { copyOutputData: true }),
};
const decode = DECODERS[process.argv[2]];
// A package that does not load must end this program, and not pass for one that refuses a block.
decode(Buffer.alloc(process.argv[2] === 'lz4' ? 5 : 1));

function answer(block, history) {
  let plain;
  try {
    plain = decode(block, history.length > 0 ? history : undefined);
  } catch {
    plain = undefined;
  }
  const length = Buffer.from(Int32Array.of(plain?.length ?? -1).buffer);
  const bytes = plain ? Buffer.concat([length, plain]) : length;
  for (let sent = 0; sent < bytes.length;) sent += writeSync(1, bytes, sent);
}

// The event loop has to turn between requests, or lz4-napi's results are never freed.
let request = Buffer.alloc(0);
process.stdin.on('data', (chunk) => {
  request = Buffer.concat([request, chunk]);
  if (request.length < 8) return;
  const historyAt = 8 + request.readUInt32LE(0);
  if (request.length < historyAt + request.readUInt32LE(4)) return;
  answer(request.subarray(8, historyAt), request.subarray(historyAt));
  request = Buffer.alloc(0);
});
