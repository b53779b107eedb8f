// What a protocol's handler can ask of a chain: default replies, and a hand-over.
const {
  EmbeddedChannel,
  FixedLengthFrameDecoder,
  handOver,
  LineBasedFrameDecoder,
  Topic,
} = require('millrace');
const { sleep, until } = require('../support/helpers');
const { client, lines, serve, TCP, warnings } = require('./support');

const replier = () => ({
  isPeerError: (error) => error.message === 'peer',
  writeDefaultReply: (ctx, error) => void ctx.write(`default ${error?.message}\n`),
});

async function answer(line) {
  if (line === 'slow') await sleep(10);
  if (line === 'peer' || line === 'bug') throw new Error(line);
  return line === 'nothing' ? undefined : line;
}

const encode = (text) => `<${text}>\n`;
const warned = () => warnings.splice(0).map(({ code }) => code);

describe('writeDefaultReply', () => {
  test('takes the place of each missing reply, and passes no later encoder', async () => {
    const served = await serve(TCP, (chain) =>
      lines(chain).add(replier()).map({ encode }).respond(answer),
    );
    const { send, take } = await client(served);
    send('slow', 'nothing', 'peer', 'bug', 'last');
    expect(await take(5)).toEqual([
      '<slow>',
      'default undefined',
      'default peer',
      'default bug',
      '<last>',
    ]);
    expect(warned()).toEqual(['MILLRACE_UNHANDLED_ERROR']);
  });

  test("comes behind onError, which does not see the peer's errors", async () => {
    const seen = [];
    const onError = ({ message }) => (seen.push(message) === 1 ? 'handled' : undefined);
    const served = await serve(TCP, (chain) =>
      lines(chain).add(replier()).map({ encode }).respond(answer, { onError }),
    );
    const { send, take } = await client(served);
    send('peer', 'bug', 'bug');
    expect(await take(3)).toEqual(['default peer', '<handled>', 'default bug']);
    expect(seen).toEqual(['bug', 'bug']);
  });

  test('is the last reply after an error of an earlier step', async () => {
    const decode = (line) => (line === 'bad' ? JSON.parse('') : line);
    const served = await serve(TCP, (chain) =>
      lines(chain).add(replier()).map({ decode, encode }).respond(answer),
    );
    const { send, ended } = await client(served);
    send('slow', 'bad', 'late');
    expect(await ended).toEqual(['<slow>', expect.stringMatching(/^default .*JSON/)]);
    expect(warned()).toEqual(['MILLRACE_UNHANDLED_ERROR']);
  });

  test('closes the connection if it throws', async () => {
    const broken = { writeDefaultReply: () => JSON.parse('') };
    const served = await serve(TCP, (chain) => lines(chain).add(broken).respond(answer));
    const { send, ended } = await client(served);
    send('nothing', 'late');
    expect(await ended).toEqual([]);
    expect(warned()).toEqual(['MILLRACE_HANDLER_FAILED']);
  });

  test('rules out ordered: false', () => {
    const channel = new EmbeddedChannel(replier());
    expect(() => channel.chain().respond(answer, { ordered: false })).toThrow(/ordered.*order/);
    channel.finishAndReleaseAll();
  });
});

test('handOver(ctx) gives the undecoded bytes to the next chain, behind the running calls', async () => {
  const pairs = (chain) =>
    chain.add(new FixedLengthFrameDecoder({ frameLength: 2 })).respond(encode);
  class Switching extends LineBasedFrameDecoder {
    decode(ctx, input, out) {
      super.decode(ctx, input, out);
      if (`${out[0]}` === 'slow') handOver(ctx, pairs);
    }
  }
  const served = await serve(TCP, (chain) =>
    chain.add(new Switching()).map({ decode: String, encode }).respond(answer),
  );
  const { channel, ended } = await client(served);
  channel.writeAndFlush('first\nslow\nabcd');
  channel.shutdownOutput();
  expect(await ended).toEqual(['<first>', '<slow>', '<ab>', '<cd>']);
});

test("a topic's subscribers share the work of a handler that calls encodeOnce", async () => {
  const topic = new Topic('protocol-handlers');
  const shared = jest.fn(encode);
  const served = await serve(TCP, (chain) => {
    const write = (ctx, text, promise) => ctx.write(ctx.encodeOnce(shared, text, shared), promise);
    topic.subscribe(chain.add({ sharesMessages: true, write }).receive(() => {}));
  });
  const clients = [await client(served), await client(served)];
  await until(() => topic.size === 2);
  topic.publish('news');
  for (const { take } of clients) expect(await take(1)).toEqual(['<news>']);
  expect(shared).toHaveBeenCalledTimes(1);
});
