// The clients of services.js. Each runs until it is told to stop, and resolves to its counts.
const assert = require('node:assert/strict');
const { setTimeout: sleep } = require('node:timers/promises');
const {
  Bootstrap,
  LineBasedFrameDecoder,
  StringDecoder,
  TlsHandler,
  ZlibDecoder,
} = require('millrace');
const { HANG_AFTER, inTime, PATTERN } = require('./clients');

/** Pipelines the requests and half-closes. Resolves to whether all came, each byte of it checked. */
async function download(address, layers, kind, start, lengths, leaves) {
  // The ranges adjoin, so that the client's memory does not move with copies of them.
  let end = start;
  const requests = lengths.map((length) => `${kind} ${(end += length) - length} ${length}\n`);
  const expected = PATTERN.subarray(start, end);
  let received = 0;
  let isRight = true;
  const channelRead = ({ channel }, bytes) => {
    const length = bytes.readableBytes;
    isRight &&= bytes.asBuffer().equals(expected.subarray(received, (received += length)));
    bytes.release();
    if (leaves) channel.abort();
  };
  const channel = await new Bootstrap({
    options: { recvBufferSize: 65536 },
    initializer: ({ pipeline }) =>
      pipeline.addLast(...layers, { channelRead, exceptionCaught() {} }),
  }).connect(address);
  channel.write(requests.join(''));
  channel.shutdownOutput();
  await inTime('A download', channel.closeFuture);
  assert.ok(isRight, 'A download differs from the file');
  return received === expected.length;
}

/** Asks the service `name` for files by turns as a region and a stream, and leaves every third. */
function fileClient(name, ca) {
  const layers = {
    plain: () => [],
    gzip: () => [new ZlibDecoder()],
    nativeTls: () => [new TlsHandler({ ca, engine: 'native' })],
    nodeTls: () => [new TlsHandler({ ca, engine: 'node' })],
  }[name];
  return async (address, random, signal) => {
    const tally = { region: 0, stream: 0, regionLeft: 0, streamLeft: 0, cutShort: 0 };
    for (let i = 0; !signal.aborted; i++) {
      const kind = i % 2 === 0 ? 'region' : 'stream';
      const leaves = i % 3 === 2;
      const size = () => (leaves ? 2 ** 19 : 1 + random(2 ** (8 + random(12))));
      const lengths = Array.from({ length: 1 + random(3) }, size);
      const isWhole = await download(address, layers(), kind, random(2 ** 19), lengths, leaves);
      tally[leaves ? `${kind}Left` : isWhole ? kind : 'cutShort']++;
      await sleep(random(40));
    }
    return tally;
  };
}

const textAt = (offset) => PATTERN.toString('hex', offset, offset + (offset % 500));

/** Says a few lines, each of which must come back, checks those of the others, and leaves. */
async function chatClient(address, random, signal) {
  const tally = { own: 0, others: 0 };
  const keyOf = (line) => line;
  let isRight = true;
  const onUnmatched = (line) => {
    const [, offset, text] = line.split(' ');
    isRight &&= text === textAt(Number(offset));
    tally.others++;
  };
  while (!signal.aborted) {
    let client;
    const initializer = (channel) => {
      // The abort below can come in the middle of a broadcast.
      const framer = new LineBasedFrameDecoder({ partialFrame: 'discard' });
      const chain = channel.chain().add(framer).add(new StringDecoder());
      client = chain.map({ encode: (line) => `${line}\n` }).requester({
        key: { ofRequest: keyOf, ofResponse: keyOf },
        timeout: HANG_AFTER,
        onUnmatched,
      });
    };
    const channel = await new Bootstrap({ initializer }).connect(address);
    for (let left = 1 + random(20); left > 0; left--) {
      const offset = random(2 ** 20);
      await client.request(`${channel.id} ${offset} ${textAt(offset)}`);
      tally.own++;
      await sleep(random(10));
    }
    channel.abort();
    assert.ok(isRight, 'A broadcast differs from what was said');
  }
  return tally;
}

module.exports = { chatClient, fileClient };
