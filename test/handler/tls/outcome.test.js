// A handshake has one event however it ends, and verifies the host that the channel connects to.
const { SocketChannel, TlsHandler } = require('millrace');
const { pair } = require('../../support/stream-peers');
const { failureOf, netListen, connect } = require('../../support/streams');
const { certs, dial, nodeServe, secure } = require('./support');

const EVENT = 'TlsHandshakeCompletionEvent';

test('removing the handler during the handshake fires its event', async () => {
  const seen = secure((await pair()).channel, {});
  seen.channel.pipeline.remove(TlsHandler);
  await seen.removed;
  expect(seen.log).toEqual([`${EVENT} ERR_MILLRACE_ILLEGAL_STATE`, 'inactive']);
});

test.each([
  ['removed', ({ pipeline }) => pipeline.remove(TlsHandler), 'ERR_MILLRACE_ILLEGAL_STATE'],
  ['closed', (channel) => channel.close(), 'ERR_MILLRACE_CLOSED_CHANNEL'],
])('a handshake that never starts, being %s first, fires its event', async (_, end, code) => {
  const seen = secure(new SocketChannel().register(), {});
  end(seen.channel);
  await seen.channel[Symbol.asyncDispose]();
  expect(seen.log).toEqual([`${EVENT} ${code}`]);
});

test.each([
  [' localhost ', {}, 'localhost'],
  ['127.0.0.1', { host: ' localhost' }, 'localhost'],
  [' 127.0.0.1\n', {}, false],
])('the host %j with %j is verified and sent in its plain form', async (host, options, sent) => {
  const { port, accepted } = await nodeServe();
  const { tls } = await dial(port, { ca: certs.ca, ...options }, { host });
  await tls.handshakeFuture;
  expect((await accepted).servername).toBe(sent);
});

test("an address in a URL's brackets is verified as an address, and not sent as a name", async () => {
  const { port, accepted } = await nodeServe();
  const names = [];
  const checkServerIdentity = (name) => void names.push(name);
  const host = '[::ffff:127.0.0.1]';
  const { tls } = await dial(port, { ca: certs.ca, checkServerIdentity }, { host });
  await tls.handshakeFuture;
  expect([names, (await accepted).servername]).toEqual([['::ffff:127.0.0.1'], false]);
});

test('every handler sees the host in that form', async () => {
  const { port } = (await netListen()).address;
  const refuse = { connect: (_ctx, { host }, promise) => promise.setFailure(new Error(host)) };
  const initializer = ({ pipeline }) => pipeline.addLast(refuse);
  expect((await failureOf(connect({ host: '[::1]', port }, { initializer }))).message).toBe('::1');
});
