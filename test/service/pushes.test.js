const { EmbeddedChannel } = require('millrace');
const { pooled } = require('../support/decoding');
const { deferred, thrownBy, until } = require('../support/helpers');
const { dial, LAYERS, lines, serve, TCP } = require('./support');

const isPush = (message) => message.toString().startsWith('!');

test.each(LAYERS)('over $name, pushes answer no request, and need none', async (layer) => {
  const served = await serve(layer, (chain) =>
    lines(chain).respond((line) => `!${line}\n${line}\n`),
  );
  const pushes = [];
  const onUnmatched = jest.fn();
  const onPush = (push) => pushes.push(push);
  const client = lines(await dial(served)).requester({ isPush, onPush, onUnmatched });
  expect(await Promise.all([client.request('a\n'), client.request('b\n')])).toEqual(['a', 'b']);
  served.channels[0].writeAndFlush('!idle\n');
  await until(() => pushes.length === 3);
  expect(pushes).toEqual(['!a', '!b', '!idle']);
  expect(onUnmatched).not.toHaveBeenCalled();
});

test('a push is not asked for a key, and is released once onPush has settled', async () => {
  const channel = new EmbeddedChannel();
  const handled = deferred();
  const key = { ofRequest: () => 1, ofResponse: jest.fn(() => 1) };
  const client = channel.chain().requester({ key, isPush, onPush: () => handled });
  const request = client.request('a');
  const push = pooled('!');
  channel.writeInbound(push, 'reply');
  expect([await request, push.refCnt]).toEqual(['reply', 1]);
  expect(key.ofResponse.mock.calls).toEqual([['reply']]);
  handled.resolve();
  await until(() => push.refCnt === 0);
  channel.finishAndReleaseAll();
});

test('without onPush a push is discarded', () => {
  const channel = new EmbeddedChannel();
  channel.chain().requester({ isPush });
  const push = pooled('!');
  channel.writeInbound(push);
  expect([push.refCnt, channel.finish()]).toEqual([0, false]);
});

test.each(['isPush', 'onPush'])('if %s throws, pending requests get the error', async (name) => {
  const error = new Error('broken');
  const fail = () => {
    throw error;
  };
  const served = await serve(TCP, (chain) => lines(chain).respond(() => '!\n'));
  const client = (await dial(served)).requester({ isPush, [name]: fail });
  await expect(client.request('a\n')).rejects.toBe(error);
});

test.each([
  [{ onPush() {} }, 'isPush'],
  [{ isPush: true }, 'isPush'],
  [{ isPush, onPush: 1 }, 'onPush'],
])('the options %j are refused for %s', (options, option) => {
  const chain = new EmbeddedChannel().chain();
  expect(thrownBy(() => chain.requester(options))).toMatchObject({ option });
});
