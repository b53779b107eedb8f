// A WebSocket that is read by a loop or a Node stream, where that meets the closing handshake.
const { once } = require('node:events');
const { Writable } = require('node:stream');
const { pipeline } = require('node:stream/promises');
const { pipeTo, toDuplex } = require('millrace');
const { acceptWebSocket } = require('millrace/websocket');
const support = require('./support');

const { CLOSE, open, status, TEXT } = support;

let warnings;
beforeEach(() => {
  warnings = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
});
afterEach(() => warnings.mockRestore());

const sink = (take) =>
  new Writable({
    write: (bytes, _, done) => void (async () => take(String(bytes)))().then(() => done(), done),
  });

/** Each gives the messages to `take`, and settles at their end. */
const READERS = {
  'a loop': async (channel, take) => {
    for await (const message of channel) take(message);
  },
  pipeTo: async (channel, take) => await pipeTo(channel, sink(take)),
  toDuplex: (channel, take) => pipeline(toDuplex(channel), sink(take)),
};

/** A server whose `setUp` may fail, with a client that has sent `frames`. */
async function accept(setUp, ...frames) {
  const server = await support.serve((request) => acceptWebSocket(request, setUp));
  const raw = support.dial(server).send(support.upgradeRequest(), ...frames);
  await raw.head();
  return raw;
}

describe.each(Object.entries(READERS))('%s', (_, read) => {
  test.each(support.ROLES)('of a %s gets the messages that cross the close frame', async (role) => {
    const got = [];
    const setUp = ({ channel }) => read(channel, (text) => got.push(text));
    const { raw, socket, result } = await open(role, { setUp });
    socket.close();
    await raw.next();
    await raw.send([TEXT, 'crossed'], [CLOSE, status(1000)]).rest();
    await result;
    expect(got).toEqual(['crossed']);
  });

  test.each(support.ROLES)('of a %s fails at a long message, which sends 1009', async (role) => {
    const setUp = ({ channel }) => read(channel, () => {}).catch(({ closeCode }) => closeCode);
    const { raw, result } = await open(role, { setUp, maxMessageSize: 4 });
    expect(await raw.send([TEXT, 'too long']).rest()).toEqual(['close 1009']);
    expect(await result).toBe(1009);
  });

  test('fails if the peer resets in place of its close frame', async () => {
    const setUp = ({ channel }) => read(channel, () => {}).catch(({ code }) => code);
    const { raw, socket, result } = await open('server', { setUp });
    socket.close();
    await raw.next();
    raw.socket.resetAndDestroy();
    expect(await result).toBe('ECONNRESET');
  });

  test('that fails sends 1011', async () => {
    const raw = await accept(({ channel }) => read(channel, JSON.parse), [TEXT, '{']);
    expect(await raw.nextLine()).toBe('close 1011');
    expect(await raw.send([CLOSE, status(1011)]).rest()).toEqual([]);
  });
});

test('a loop answers the messages that came before a fault', async () => {
  const setUp = ({ channel }) =>
    READERS['a loop'](channel, (text) => channel.writeAndFlush(text)).catch(() => {});
  const { raw } = await open('server', { setUp, maxMessageSize: 4 });
  expect(await raw.send([TEXT, 'ok'], [TEXT, 'too long']).rest()).toEqual([
    'text ok',
    'close 1009',
  ]);
});

test.each([
  [1000, () => {}],
  [4001, (socket) => socket.close(4001)],
])('the code behind a loop that was left decides on %i', async (code, after) => {
  const setUp = async ({ channel }, socket) => {
    for await (const text of channel) if (text === 'quit') break;
    after(socket);
  };
  const raw = await accept(setUp, [TEXT, 'quit'], [TEXT, 'unread']);
  expect(await raw.nextLine()).toBe(`close ${code}`);
  expect(await raw.send([CLOSE, status(code)]).rest()).toEqual([]);
});

test("a Duplex emits 'finish' although the peer has left behind its close frame", async () => {
  const setUp = ({ channel }) => once(toDuplex(channel).resume(), 'finish');
  const { raw, result } = await open('server', { setUp });
  raw.send([CLOSE, status(1000)]).socket.end();
  expect(await result).toEqual([]);
});

test('a pipeline from a Duplex through a generator back to it settles', async () => {
  const setUp = async ({ channel }) => {
    const duplex = toDuplex(channel);
    await pipeline(
      duplex,
      async function* (source) {
        yield* source;
      },
      duplex,
    );
    if (!duplex.closed) await once(duplex, 'close');
    return 'settled';
  };
  const { raw, result } = await open('server', { setUp });
  expect(await raw.send([TEXT, 'a']).nextLine()).toBe('binary 61');
  await raw.send([CLOSE, status(1000)]).rest();
  expect(await result).toBe('settled');
});
