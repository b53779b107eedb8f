// The clients of services.js. Each runs until it is told to stop, and resolves to its counts.
const assert = require('node:assert/strict');
const { once } = require('node:events');
const http = require('node:http');
const { setTimeout: sleep } = require('node:timers/promises');
const {
  Bootstrap,
  LineBasedFrameDecoder,
  StringDecoder,
  TlsHandler,
  ZlibDecoder,
} = require('millrace');
const { HANG_AFTER, PATTERN } = require('./clients');

async function untilClosed(channel) {
  const watchdog = setTimeout(() => assert.fail('A connection hangs'), HANG_AFTER);
  await channel.closeFuture;
  clearTimeout(watchdog);
}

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
  await untilClosed(channel);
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

/** Resolves to whether all of `expected` came, each byte of it checked. */
async function fetchBytes(options, upload, expected, leaves) {
  const request = http.request({ ...options, timeout: HANG_AFTER });
  request.on('timeout', () => assert.fail('A request hangs'));
  request.on('error', () => {}).end(upload);
  let received = 0;
  try {
    const [response] = await once(request, 'response');
    if (response.statusCode !== 200) return void response.resume();
    for await (const bytes of response) {
      const isRight = bytes.equals(expected.subarray(received, (received += bytes.length)));
      assert.ok(isRight, 'A response differs from what was asked for');
      if (leaves) break;
    }
  } catch (error) {
    if (error.code !== 'ECONNRESET' && error.code !== 'EPIPE') throw error;
  }
  return received === expected.length;
}

/** Uploads and downloads by turns on kept connections, and leaves every fourth response. */
async function httpClient({ host, port }, random, signal) {
  const tally = { echo: 0, region: 0, stream: 0, left: 0, cutShort: 0 };
  const agent = new http.Agent({ keepAlive: true });
  for (let i = 0; !signal.aborted; i++) {
    const [kind, leaves] = [['echo', 'region', 'stream'][i % 3], i % 4 === 3];
    const [start, length] = [random(2 ** 19), leaves ? 2 ** 19 : 1 + random(2 ** (8 + random(12)))];
    const expected = PATTERN.subarray(start, start + length);
    const path = `/${kind}?start=${start}&length=${length}`;
    const upload = kind === 'echo' ? expected : undefined;
    const options = { host, port, agent, path, method: upload ? 'POST' : 'GET' };
    const isWhole = await fetchBytes(options, upload, expected, leaves);
    tally[leaves ? 'left' : isWhole ? kind : 'cutShort']++;
    await sleep(random(40));
  }
  agent.destroy();
  return tally;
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
      const chain = channel.chain().add(new LineBasedFrameDecoder()).add(new StringDecoder());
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

module.exports = { chatClient, fileClient, httpClient };
