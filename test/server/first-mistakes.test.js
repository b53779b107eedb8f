// What a first server gets wrong, and whether the message says what to do.
const {
  bindTcp,
  bindUdp,
  EmbeddedChannel,
  ServerBootstrap,
  StringDecoder,
  TlsContext,
} = require('millrace');
const { thrownBy } = require('../support/helpers');
const { failureOf, pair } = require('../support/streams');

const initializer = () => {};

test.each([
  [bindTcp, /new ServerBootstrap\(.*\)\.bind\(\{ path \}\)/],
  [bindUdp, /new Bootstrap\(.*DatagramChannel.*\)\.bind\(\{ path \}\)/],
])('%p with a path names the way to a Unix socket', async (bind, message) => {
  await expect(bind({ path: 'a.sock', initializer })).rejects.toMatchObject({
    option: 'path',
    message: expect.stringMatching(message),
  });
});

test.each([
  [{ options: { keepAlive: true } }, 'keepAlive', /belongs in childOptions$/],
  [{ childOptions: { maxConnections: 1 } }, 'maxConnections', /belongs in options$/],
  [{ options: { keepalive: true } }, 'keepalive', /unknown option/],
])('%j says where the option belongs, if anywhere', async (config, option, message) => {
  const expected = { option, message: expect.stringMatching(message) };
  expect(thrownBy(() => new ServerBootstrap({ ...config, initializer }))).toMatchObject(expected);
  const binding = bindTcp({ host: '127.0.0.1', ...config, initializer });
  await expect(binding).rejects.toMatchObject(expected);
});

test('a TlsContext is refused in place of its handler', () => {
  const channel = new EmbeddedChannel();
  expect(() => channel.chain().add(new TlsContext())).toThrow(/new TlsHandler.*TlsContext/);
  expect(() => channel.pipeline.addLast(new TlsContext())).toThrow(/new TlsHandler.*TlsContext/);
  channel.finish();
});

test('a step of a chain refuses a list of handlers, and adds none', () => {
  const channel = new EmbeddedChannel();
  const error = thrownBy(() => channel.chain().add(new StringDecoder(), { flush() {} }));
  expect(error.message).toBe('The number of handlers in one add() must be 1, but is 2');
  expect(channel.pipeline.names).toEqual([]);
});

test.each([
  ['a promise', () => Promise.resolve('x'), /Await it/],
  ['a ChannelFuture', (channel) => channel.writeAndFlush('x'), /return the reply/],
  ['an async iterable', async function* () {}, /Add a ChunkedWriteHandler/],
])('a write of %s gets its own remedy', async (what, make, remedy) => {
  const { channel } = await pair();
  const { message } = await failureOf(channel.writeAndFlush(make(channel)));
  expect(message).toContain(`Cannot send ${what}:`);
  expect(message).toMatch(remedy);
});
