// Mutated streams, in random pieces. Without compression, the receiver of `ws` is the judge.
const zlib = require('node:zlib');
const { Receiver } = require('ws');
const { firstSeed, Random, seconds } = require('../support/mutation');
const { BINARY, CLOSE, CONTINUATION, feed, frame, PING, PONG, status, TEXT } = require('./support');

const maxMessageSize = 400;
const TEXTS = ['', 'Hello', 'naïve €😀', 'x'.repeat(130), 'ab'.repeat(199)];

function randomStream(random, mayCompress) {
  const frames = [];
  for (let count = 1 + random.below(4); count > 0; count--) {
    let payload = Buffer.from(random.pick(TEXTS));
    const rsv = mayCompress && random.below(4) > 0 ? 4 : 0;
    const finishFlush = random.pick([zlib.constants.Z_SYNC_FLUSH, zlib.constants.Z_FINISH]);
    if (rsv) payload = zlib.deflateRawSync(payload, { finishFlush });
    if (rsv && finishFlush === zlib.constants.Z_SYNC_FLUSH) payload = payload.subarray(0, -4);
    const cut = random.below(2) * random.below(payload.length);
    const opcode = random.pick([TEXT, BINARY]);
    if (cut > 0) frames.push(frame(opcode, payload.subarray(0, cut), { fin: false, rsv }));
    if (random.below(3) === 0) frames.push(frame(random.pick([PING, PONG]), 'beat'));
    frames.push(
      cut > 0 ? frame(CONTINUATION, payload.subarray(cut)) : frame(opcode, payload, { rsv }),
    );
  }
  return random.mutate(Buffer.concat([...frames, frame(CLOSE, status(1000, 'done'))]));
}

async function judge(bytes) {
  const verdict = { messages: [], hasFailed: false, hasClosed: false };
  const receiver = new Receiver({ isServer: true, maxPayload: maxMessageSize })
    .on('message', (data, isBinary) => verdict.messages.push(isBinary ? data : data.toString()))
    .on('conclude', () => (verdict.hasClosed = true))
    .on('error', () => {});
  verdict.hasFailed = Boolean(
    await new Promise((done) => receiver.write(Buffer.from(bytes), done)),
  );
  return verdict;
}

function fuzz(name, rounds, round) {
  const run = async () => {
    const deadline = Date.now() + seconds * 1000;
    for (let count = 0; seconds > 0 ? Date.now() < deadline : count < rounds; count++) {
      await round(new Random(firstSeed + count)).catch((error) => {
        error.message = `With MILLRACE_FUZZ_SEED=${firstSeed + count}: ${error.message}`;
        throw error;
      });
    }
  };
  test(name, run, (seconds + 60) * 1000);
}

fuzz('a server reads the messages that ws reads, and fails where it fails', 250, async (random) => {
  const bytes = randomStream(random, false);
  const { messages, failure } = await feed(random.split(bytes), { maxMessageSize });
  const verdict = await judge(bytes);
  expect(messages).toEqual(verdict.messages);
  // Where the stream stops inside a frame or a message, only we may have found its fault yet.
  if (verdict.hasFailed) expect([1002, 1007, 1009]).toContain(failure?.closeCode);
  if (verdict.hasClosed && failure) expect(failure.message).toMatch(/text message/);
});

fuzz('compressed input gives the same messages in any pieces', 150, async (random) => {
  const bytes = randomStream(random, true);
  const options = { maxMessageSize, compression: true, extensions: 'permessage-deflate' };
  const whole = await feed([bytes], options);
  const split = await feed(random.split(bytes), options);
  expect([split.messages, Boolean(split.failure)]).toEqual([
    whole.messages,
    Boolean(whole.failure),
  ]);
  expect([undefined, 'ERR_MILLRACE_WEBSOCKET_PROTOCOL']).toContain(split.failure?.code);
  for (const message of split.messages) {
    expect(Buffer.byteLength(message)).toBeLessThanOrEqual(maxMessageSize);
  }
});
