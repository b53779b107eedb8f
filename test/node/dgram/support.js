const { once } = require('node:events');

const HOST = '127.0.0.1';

/** What a test needs of one module. Sockets that are still open are closed after each test. */
function useModule(name) {
  const dgram = require(name);
  const sockets = [];
  afterEach(() => Promise.all(sockets.splice(0).map((socket) => socket[Symbol.asyncDispose]())));
  const track = (socket) => sockets.push(socket) && socket;
  const create = (options, listener) =>
    track(dgram.createSocket({ type: 'udp4', ...options }, listener));
  const bound = async (options, address = HOST) => {
    const socket = create(options).bind(0, address);
    await once(socket, 'listening');
    return Object.assign(socket, { port: socket.address().port });
  };
  return { name, dgram, track, create, bound };
}

/** Runs the same tests on Node's module and on ours. */
function describeBoth(define) {
  describe.each(['node:dgram', 'millrace/dgram'])('%s', (name) => define(useModule(name)));
}

/** The same for what Node has only from `version` on. */
function describeNewer(version, define) {
  const isThere = process.versions.node.localeCompare(version, 'en', { numeric: true }) >= 0;
  if (isThere) describeBoth(define);
  else describe('millrace/dgram', () => define(useModule('millrace/dgram')));
}

/** The next `count` messages, as `convert(message, sender)`. */
function receive(socket, count, convert = String) {
  const messages = [];
  return new Promise((resolve) => {
    socket.on('message', function collect(message, sender) {
      if (messages.push(convert(message, sender)) < count) return;
      socket.off('message', collect);
      resolve(messages);
    });
  });
}

/** The arguments of the send's callback. */
const send = (socket, ...args) =>
  new Promise((resolve) => socket.send(...args, (...result) => resolve(result)));

const closed = (socket) => new Promise((resolve) => socket.close(resolve));

/** A list that the names of the socket's events are added to. */
function eventsOf(socket) {
  const events = [];
  for (const name of ['listening', 'connect', 'error', 'close']) {
    socket.on(name, () => events.push(name));
  }
  return events;
}

const numbers = (count) => Array.from({ length: count }, (_, i) => String(i));

module.exports = {
  closed,
  describeBoth,
  describeNewer,
  eventsOf,
  HOST,
  numbers,
  receive,
  send,
  useModule,
};
