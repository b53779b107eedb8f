const { subscribe, unsubscribe } = require('node:diagnostics_channel');
const { DatagramChannel } = require('millrace');
const { closing } = require('../support/closing');
const { nextTurn } = require('../support/helpers');
const streams = require('../support/streams');

const { connect, failureOf, listen, LOOPBACK, netListen, pair } = streams;

const TOPICS = ['bind', 'connect', 'close', 'error'].map((name) => `millrace:${name}`);
let events;
const note = (message, name) => events.push({ topic: name.split(':')[1], ...message });
const topicsOf = (channel) =>
  events.filter((event) => event.channel === channel).map(({ topic }) => topic);

beforeEach(() => {
  events = [];
  for (const topic of TOPICS) subscribe(topic, note);
});
afterEach(() => TOPICS.forEach((topic) => unsubscribe(topic, note)));

test('each bind, connect and close is published once', async () => {
  const { channel: accepted, listener } = await pair();
  const { channel: client } = await connect((await netListen()).address);
  const datagram = closing(new DatagramChannel());
  await datagram.bind(LOOPBACK);
  const channels = [listener, datagram, accepted, client];
  for (const channel of [...channels, ...channels]) channel.close();
  expect(channels.map((channel) => topicsOf(channel).join())).toEqual([
    'bind,close',
    'bind,close',
    'connect,close',
    'connect,close',
  ]);
});

test('an error is published once, however many handlers it passes', async () => {
  const forward = { sharable: true, exceptionCaught: (ctx, e) => ctx.fireExceptionCaught(e) };
  const { channel, seen, peer } = await pair({ handlers: [forward, forward] });
  peer.resetAndDestroy();
  await seen.saw('handlerRemoved');
  expect(topicsOf(channel)).toEqual(['connect', 'error', 'close']);
  expect(events.find(({ topic }) => topic === 'error').error).toBe(seen.errors[0]);
});

test.each([
  ['connect', ({ port }) => connect({ host: '127.0.0.2', port })],
  ['bind', (address) => listen({ address })],
])('a failed %s is published, although the caller took the error', async (_, attempt) => {
  const error = await failureOf(attempt((await netListen()).address));
  await nextTurn();
  expect(events.map((event) => [event.topic, event.error])).toEqual([
    ['error', error],
    ['close', undefined],
  ]);
});

test('a subscriber sees the addresses, and may close the channel before it is active', async () => {
  const { address } = await netListen();
  const ports = [];
  const refuse = ({ channel }) => (ports.push(channel.remoteAddress.port), channel.close());
  subscribe('millrace:connect', refuse);
  const failure = await failureOf(connect(address)).finally(() => {
    unsubscribe('millrace:connect', refuse);
  });
  expect([ports, failure.code]).toEqual([[address.port], 'ERR_MILLRACE_CLOSED_CHANNEL']);
});
