const { EmbeddedChannel } = require('millrace');
const { pooled } = require('../support/decoding');
const { deferred, nextTurn, until } = require('../support/helpers');
const { client, dial, LAYERS, lines, serve, TCP, warnings } = require('./support');

/** A step that passes each line on, except 'drop', once the test has opened it. */
function gate() {
  const opened = deferred();
  const step = {
    seen: 0,
    async open() {
      for (let turn = 0; turn < 20; turn++) await nextTurn();
      opened.resolve();
    },
    async channelRead(ctx, line) {
      step.seen++;
      await opened;
      if (line !== 'drop') ctx.fireChannelRead(line);
    },
  };
  return step;
}

const echo = (line) => `${line}\n`;

describe.each(LAYERS.filter(({ isUnix }) => !isUnix))('over $name', (layer) => {
  test.each([
    ['a half-close', ['a', 'b'], (peer) => peer.channel.shutdownOutput()],
    ['a half-close', ['drop'], (peer) => peer.channel.shutdownOutput()],
    ["a server's close", ['a', 'b'], (peer, server) => void server.close()],
    ["a server's close", ['drop'], (peer, server) => void server.close()],
  ])('%s waits for a step that is busy with %j', async (_, sent, end) => {
    const step = gate();
    const served = await serve(layer, (chain) => lines(chain).add(step).respond(echo));
    const peer = await client(served);
    peer.send(...sent);
    await until(() => step.seen === sent.length);
    await end(peer, served.server);
    await step.open();
    expect(await peer.ended).toEqual(sent.filter((line) => line !== 'drop'));
  });

  test('a requester gets the last reply from a step that is busy when the peer ends', async () => {
    const last = (line, { close }) => (close(), echo(line));
    const served = await serve(layer, (chain) => lines(chain).respond(last));
    const step = gate();
    const chain = lines(await dial(served)).add(step);
    const requester = chain.requester();
    const outcomes = Promise.allSettled([requester.request('a\n'), requester.request('b\n')]);
    await until(() => step.seen === 1);
    await step.open();
    expect(await outcomes).toMatchObject([
      { value: 'a' },
      { reason: { code: 'ERR_MILLRACE_CLOSED_CHANNEL' } },
    ]);
    await chain.channel.closeFuture;
  });
});

test("a step's own ECONNREFUSED goes to onError, since it is another connection's", async () => {
  const step = {
    async channelRead() {
      throw Object.assign(new Error('No database'), { code: 'ECONNREFUSED' });
    },
  };
  const onError = (error) => echo(error.code);
  const served = await serve(TCP, (chain) => lines(chain).add(step).respond(echo, { onError }));
  const peer = await client(served);
  peer.send('a');
  peer.channel.shutdownOutput();
  expect(await peer.ended).toEqual(['ECONNREFUSED']);
});

test('onError is given the message whose reply could not be encoded', () => {
  const channel = new EmbeddedChannel();
  const encode = (text) => (text.startsWith('failed') ? text : JSON.parse(text));
  const onError = (error, context, message) => `failed ${message}`;
  channel.chain().map({ encode }).respond(echo, { onError });
  channel.writeInbound('a');
  expect(channel.readOutbound()).toBe('failed a');
  channel.finishAndReleaseAll();
});

test('an async onUnmatched keeps its message, and its rejection counts as a throw', async () => {
  const channel = new EmbeddedChannel();
  const shown = deferred();
  const requester = channel.chain().requester({ onUnmatched: () => shown });
  const message = pooled('news');
  channel.writeInbound(message);
  expect(message.refCnt).toBe(1);
  const reply = requester.request('a');
  shown.reject(new Error('Unheard of'));
  await expect(reply).rejects.toThrow('Unheard of');
  expect([message.refCnt, channel.isOpen, warnings]).toEqual([0, false, []]);
  channel.finishAndReleaseAll();
});

test('a request with a key that was given up counts as pending until it has been sent', async () => {
  const channel = new EmbeddedChannel();
  const writes = [];
  const requester = channel
    .chain()
    .add({ write: (ctx, message, promise) => void writes.push(promise) })
    .requester({ key: { ofRequest: String, ofResponse: String }, maxPendingRequests: 1 });
  const aborter = new AbortController();
  const first = requester.request('a', { signal: aborter.signal });
  aborter.abort();
  await expect(first).rejects.toMatchObject({ name: 'AbortError' });
  await expect(requester.request('b')).rejects.toThrow('maxPendingRequests is 1');
  writes[0].setSuccess();
  const reply = requester.request('c');
  channel.writeInbound('c');
  expect(await reply).toBe('c');
  channel.finishAndReleaseAll();
});
