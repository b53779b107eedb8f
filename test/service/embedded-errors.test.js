const { EmbeddedChannel } = require('millrace');
const { nextTurn, thrownBy } = require('../support/helpers');

const boom = new Error('boom');
const raise = () => {
  throw boom;
};
const other = () => Promise.reject(new Error('other'));

let spy;
beforeEach(() => (spy = jest.spyOn(process, 'emitWarning').mockImplementation(() => {})));
afterEach(() => spy.mockRestore());

// There are more cases than the warnings that a thread emits at once, so some are suppressed.
test.each([
  ['respond', (chain) => chain.respond(raise)],
  ['an async respond', (chain) => chain.respond(async () => raise())],
  ['receive', (chain) => chain.receive(raise)],
  ['decode', (chain) => chain.map({ decode: raise }).respond(() => 'reply')],
  ['encode', (chain) => chain.map({ encode: raise }).respond(() => 'reply')],
  ['onError', (chain) => chain.respond(other, { onError: raise })],
  ['exceptionCaught', (chain) => chain.add({ channelRead: other, exceptionCaught: raise })],
])('checkException throws an error from %s, once', async (_, build) => {
  const channel = new EmbeddedChannel();
  build(channel.chain());
  channel.writeInbound('request');
  await nextTurn();
  expect(channel.finish()).toBe(false);
  expect(thrownBy(() => channel.checkException())).toBe(boom);
  channel.checkException();
});

test('an error that onError has handled fails no test', () => {
  const channel = new EmbeddedChannel();
  channel.chain().respond(raise, { onError: ({ message }) => message });
  channel.writeInbound('request');
  channel.checkException();
  expect(channel.readOutbound()).toBe('boom');
});
