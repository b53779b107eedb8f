// Replies that are streams or files.
const { createReadStream } = require('node:fs');
const {
  bindTcp,
  ChunkedWriteHandler,
  FileRegion,
  LineBasedFrameDecoder,
  Lz4FrameDecoder,
  Lz4FrameEncoder,
  StringDecoder,
  TlsHandler,
} = require('millrace');
const { endless, fileOf, openFiles, pathOf, quiet } = require('../handler/chunked-support');
const { certs } = require('../handler/tls/support');
const { closing } = require('../support/closing');
const { deferred, sleep, until } = require('../support/helpers');
const {
  connect,
  failureOf,
  LOOPBACK,
  netConnect,
  pattern,
  readFrom,
} = require('../support/streams');
const { isNative } = require('../support/transports');

afterEach(() => until(() => openFiles() === 0));

async function serve(end, { layers = () => [], childOptions } = {}) {
  const initializer = (channel) => {
    channel.pipeline.addLast(...layers());
    const chain = channel.chain().add(new LineBasedFrameDecoder()).add(new StringDecoder());
    end(chain.add(new ChunkedWriteHandler()));
  };
  return closing(await bindTcp({ ...LOOPBACK, initializer, childOptions }));
}

async function ask(end, requests, config) {
  const server = await serve(end, config);
  const peer = await netConnect(server.address);
  peer.write(requests);
  return { server, peer };
}

const overTls = (engine) => [
  `TLS on the ${engine} engine and LZ4`,
  () => [
    new TlsHandler({ isServer: true, engine, ...certs.server }),
    new Lz4FrameEncoder({ format: 'frame' }),
  ],
  () => [new TlsHandler({ ca: certs.ca }), new Lz4FrameDecoder()],
];

test.each([
  ['nothing', () => [], () => []],
  overTls('node'),
  ...(isNative ? [overTls('native')] : []),
])(
  'pipelined requests behind %s are answered in order, with few files open',
  async (_, ...ends) => {
    const files = { big: pattern(200_001), small: Buffer.from('small'), empty: Buffer.alloc(0) };
    for (const name in files) fileOf(name, files[name]);
    const names = Array(8).fill(['big', 'missing', 'small', 'empty', 'text']).flat();
    const streams = [];
    let mostOpen = 0;
    const reply = (name) => {
      if (name === 'text') return '<text>';
      mostOpen = Math.max(mostOpen, streams.filter(({ destroyed }) => !destroyed).length);
      streams.push(createReadStream(pathOf(name)));
      return streams.at(-1);
    };
    const onError = ({ code }, _, name) => `<${code} ${name}>`;
    const server = await serve((chain) => chain.respond(reply, { onError }), { layers: ends[0] });
    const { channel, seen } = await connect(server.address, {
      initializer: ({ pipeline }) => pipeline.addLast(...ends[1]()),
    });
    channel.write(names.map((name) => `${name}\n`).join(''));
    channel.shutdownOutput();
    await seen.saw('channelInactive');
    const words = { text: '<text>', missing: '<ENOENT missing>' };
    const expected = Buffer.concat(names.map((name) => files[name] ?? Buffer.from(words[name])));
    expect(seen.bytes.equals(expected)).toBe(true);
    expect(seen.errors).toEqual([]);
    expect(mostOpen).toBeLessThanOrEqual(1);
  },
);

test.each([
  ['by sendfile', () => []],
  ['in chunks', () => [{ write: (ctx, message, promise) => ctx.write(message, promise) }]],
])('a generator may give a header and a file, %s', async (_, layers) => {
  const file = fileOf('page', 'content');
  async function* reply(name) {
    yield `${name}:`;
    yield new FileRegion(file);
  }
  const { peer } = await ask((chain) => chain.respond(reply), 'a\nb\n', { layers });
  expect(String(await readFrom(peer.end()))).toBe('a:contentb:content');
});

test('a graceful close waits for the body, and leaves its signal alone', async () => {
  const source = quiet('a');
  let signal;
  const reply = (_, context) => (({ signal } = context), source);
  const { server, peer } = await ask((chain) => chain.respond(reply), 'get\n');
  expect(String(await readFrom(peer, 1))).toBe('a');
  const closed = server.close();
  await sleep(20);
  expect(signal.aborted).toBe(false);
  source.push('b');
  source.push(null);
  expect(String(await readFrom(peer))).toBe('b');
  peer.end();
  await closed;
});

test('a peer that leaves frees the body under way, one that waits and one that is late', async () => {
  const sources = [quiet('a'), quiet(), quiet()];
  const late = deferred();
  const reply = (index) => (index === '2' ? late : sources[index]);
  const stuck = await ask((chain) => chain.respond(reply), '0\n');
  await readFrom(stuck.peer, 1);
  stuck.peer.resetAndDestroy();
  await until(() => sources[0].destroyed);

  let channel;
  await ask((chain) => (({ channel } = chain), chain.respond(reply)), '2\n1\n');
  await until(() => channel?.isReadingPaused);
  channel.abort();
  await until(() => sources[1].destroyed);
  late.resolve(sources[2]);
  await until(() => sources[2].destroyed);
});

test('a body that fails in the middle goes to onError, and no reply follows it', async () => {
  const source = quiet('a');
  const onError = jest.fn(() => 'sorry');
  const reply = (line) => (line === 'body' ? source : line);
  const { peer } = await ask((chain) => chain.respond(reply, { onError }), 'body\nnext\n');
  await readFrom(peer, 1);
  source.destroy(new Error('Broken'));
  expect(String(await readFrom(peer))).toBe('');
  await until(() => onError.mock.calls.length > 0);
  expect(onError.mock.calls.map(([{ message }]) => message)).toEqual(['Broken']);
});

test('a request that is a body fails alone, or is destroyed if it is refused', async () => {
  const server = await serve((chain) => chain.respond((line) => `${line}\n`));
  const { channel } = await connect(server.address);
  channel.pipeline.remove(channel.pipeline.last());
  const chain = channel.chain().add(new LineBasedFrameDecoder()).add(new StringDecoder());
  const { request } = chain.add(new ChunkedWriteHandler()).requester();
  const missing = failureOf(request(createReadStream(pathOf('missing'))));
  expect(await request(createReadStream(fileOf('line', 'line\n')))).toBe('line');
  expect((await missing).code).toBe('ENOENT');
  const refused = quiet();
  await failureOf(request(refused, { signal: AbortSignal.abort() }));
  expect(refused.destroyed).toBe(true);
});

describe.each([
  ['a reply', (make) => (chain) => chain.respond((_, { close }) => (close(), make()))],
  [
    'a write',
    (make) => (chain) =>
      chain.receive((_, { channel, close }) => {
        channel.writeAndFlush(make()).addListener(() => {});
        close();
      }),
  ],
])('drainTimeout, for %s that is the last', (_, answerWith) => {
  const childOptions = { drainTimeout: 100 };

  test('cuts off a peer that takes nothing', async () => {
    const source = endless(Buffer.alloc(65_536));
    await ask(
      answerWith(() => source),
      'get\n',
      { childOptions },
    );
    await until(() => source.isReturned);
  });

  test('resets the connection, so that half a body does not look whole', async () => {
    const server = await serve(
      answerWith(() => quiet('a')),
      { childOptions },
    );
    const { channel, seen } = await connect(server.address);
    channel.writeAndFlush('get\n');
    await seen.saw('channelInactive');
    expect(seen.errors).toMatchObject([{ code: 'ECONNRESET' }]);
  });

  test('lets a body take longer while it advances', async () => {
    async function* slow() {
      for (let i = 0; i < 50; i++) {
        jest.advanceTimersByTime(5);
        yield await sleep(1, '.');
      }
    }
    jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate', 'queueMicrotask'] });
    try {
      const { peer } = await ask(answerWith(slow), 'get\n', { childOptions });
      expect(await readFrom(peer)).toHaveLength(50);
    } finally {
      jest.useRealTimers();
    }
  });
});
