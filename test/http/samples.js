// Streams of requests, and what the codec makes of them without a socket.
const { EmbeddedChannel, Unpooled } = require('millrace');
const { HttpServerCodec } = require('millrace/http');
const { chunked, get, parseResponse, post, request } = require('./support');

const VALID = [
  get('/a?b=c', 'Accept: */*\r\nX-Empty:\r\nX-Twice: 1\r\nx-twice:\t2 \r\n'),
  post('/length', 'hello', 'Content-Type: text/plain\r\n'),
  post('/empty', ''),
  post('/hidden', get('/smuggled')),
  chunked('/chunks', '5\r\nhello\r\n00A;a=b;c="d \\" e"\r\n0123456789\r\n0\r\n\r\n'),
  chunked('/trailers', '1\r\n\n\r\n0\r\nSum: 1\r\nOther: \xe9\r\n\r\n'),
  request('PUT http://other.test:81/x?y', 'content-LENGTH: 002\r\n\r\nab'),
  request('OPTIONS *'),
  `\r\n${request('DELETE /after-empty-line')}`,
  'GET /old HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n',
];

/**
 * Feeds `pieces` and then the end of the input to a codec. Resolves to the requests that were complete,
 * and to the status of the refusal, if there was one.
 */
async function decode(pieces, options) {
  const channel = new EmbeddedChannel();
  const readings = [];
  const read = async (incoming) => {
    const { method, url, version, headers } = incoming;
    const body = (await incoming.bytes()).toString('latin1');
    return { method, url, version, headers: [...headers], body, trailers: [...incoming.trailers] };
  };
  const chain = channel.chain().add(new HttpServerCodec(options));
  chain.respond((incoming) => readings[readings.push(read(incoming)) - 1].then(() => ''));
  const settle = async () => {
    await new Promise(setImmediate);
    channel.runPendingTasks();
  };
  for (const piece of pieces)
    if (channel.isOpen) channel.writeInbound(Unpooled.copiedBuffer(piece));
  if (channel.isOpen) channel.endInbound();
  while (channel.isOpen) await settle();
  let text = '';
  for (let bytes; (bytes = channel.readOutbound()); bytes.release())
    text += bytes.toString('latin1');
  channel.finishAndReleaseAll();

  const results = await Promise.allSettled(readings);
  const requests = results.filter(({ value }) => value).map(({ value }) => value);
  const statuses = [];
  for (let response; text !== ''; text = text.slice(response.end)) {
    response = parseResponse(text, { isHead: requests[statuses.length]?.method === 'HEAD' });
    if (response.status !== 100) statuses.push(response.status);
  }
  expect(statuses.slice(0, requests.length)).toEqual(requests.map(() => 200));
  expect(statuses.length).toBeLessThanOrEqual(requests.length + 1);
  return { requests, refusal: statuses[requests.length] };
}

/** A few valid requests, one of which may have been damaged. */
function sample(random) {
  const parts = Array.from({ length: 1 + random.below(3) }, () => random.pick(VALID));
  const at = random.below(parts.length);
  const line = random.pick(TROUBLE);
  if (random.below(3) === 0) parts[at] = parts[at].replace(/(?<=HTTP\/1\..\r\n)/, `${line}\r\n`);
  const buffers = parts.map((part) => Buffer.from(part, 'latin1'));
  buffers[at] = random.mutate(buffers[at]);
  return Buffer.concat(buffers);
}

const TROUBLE = [
  ...['0', '5', '+5', '5, 5', '0x5', '5\t', '\t5', ''].map((value) => `Content-Length: ${value}`),
  ...['chunked', 'Chunked ', 'chunked\t', 'gzip, chunked', 'chunked, gzip', ',chunked', ''].map(
    (value) => `Transfer-Encoding: ${value}`,
  ),
  ...['close', 'close\t', 'a, close', 'keep-alive', 'keep-alive\t', 'keep-alive, close'].map(
    (value) => `Connection: ${value}`,
  ),
  'Proxy-Connection: close',
  'Transfer_Encoding: chunked',
  'Host: second',
  ' folded',
];

module.exports = { decode, sample, VALID };
