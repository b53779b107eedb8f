// Each test that starts without a storage runs in a process of its own, since Node cannot forget one.
const { AsyncLocalStorage } = require('node:async_hooks');
const { Bootstrap, DatagramChannel, toDuplex } = require('millrace');
const { closing } = require('../support/closing');
const { deferred, inChild, until } = require('../support/helpers');
const { connect, LOOPBACK, netListen, readFrom } = require('../support/streams');

const storage = new AsyncLocalStorage();
afterEach(() => storage.disable());

describe("what a chain's function stores reaches no later call", () => {
  /** Resolves to the stores that three calls start with, and to those that they end with. */
  async function main(millrace, { protocol, isAsync, outer }) {
    const { once } = require('node:events');
    const storage = new (require('node:async_hooks').AsyncLocalStorage)();
    const note = (name) => {
      const before = storage.getStore() ?? 'none';
      storage.enterWith(name);
      const reply = () => `${before}>${storage.getStore()} `;
      return isAsync ? Promise.resolve().then(reply) : reply();
    };
    const initializer = (channel) => {
      if (outer) storage.enterWith(outer);
      const chain = channel.chain();
      if (protocol === 'Tcp') chain.add(new millrace.LineBasedFrameDecoder());
      chain.respond((message) => note(String(message.content ?? message)));
    };
    const server = await millrace[`bind${protocol}`]({ host: '127.0.0.1', initializer });
    const { host, port } = server.address;
    let replies = '';
    if (protocol === 'Tcp') {
      const socket = require('node:net').connect(port, host).end('a\nb\nc\n');
      replies = (await socket.toArray()).join('');
    } else {
      for (const name of 'abc') {
        const socket = require('node:dgram').createSocket('udp4');
        socket.send(name, port, host);
        replies += (await once(socket, 'message'))[0];
        socket.close();
      }
    }
    await server.close();
    return replies;
  }

  test.each([
    ['Tcp', false, undefined],
    ['Tcp', true, undefined],
    ['Tcp', true, 'own'],
    ['Udp', true, undefined],
    ['Udp', false, 'own'],
  ])('%s, async: %s, in a channel whose store is %s', async (protocol, isAsync, outer) => {
    const start = outer ?? 'none';
    const replies = await inChild(main, { argument: { protocol, isAsync, outer } });
    expect(replies).toBe(`${start}>a ${start}>b ${start}>c `);
  });
});

test.each([
  ['connect', undefined, async () => (await netListen()).address],
  ['bind', DatagramChannel, () => LOOPBACK],
])("an initializer's store stays with its channel, at a %s", async (operation, type, addressOf) => {
  const address = await addressOf();
  const seen = [];
  const initializer = ({ pipeline }) => {
    seen.push(storage.getStore());
    storage.enterWith('channel');
    pipeline.addLast({ channelActive: () => seen.push(storage.getStore()) });
  };
  const bootstrap = new Bootstrap({ channel: type, initializer });
  const stores = await storage.run('caller', async () => {
    const opening = bootstrap[operation](address);
    const atOnce = storage.getStore();
    closing(await opening);
    return [atOnce, storage.getStore()];
  });
  expect([...stores, ...seen]).toEqual(['caller', 'caller', 'caller', 'channel']);
});

describe("a call from another context to a slow channel's", () => {
  const LARGE = Buffer.alloc(16 * 2 ** 20);

  async function slowChannel(handler = {}) {
    const { address, peers } = await netListen();
    const initializer = ({ pipeline }) => pipeline.addLast(handler);
    const { channel } = await storage.run('own', () => connect(address, { initializer }));
    return { channel, peer: await until(() => peers[0]) };
  }

  test("write has its listeners run in the caller's context, and events in the channel's", async () => {
    const [events, listeners] = [[], new Set()];
    const channelWritabilityChanged = () => events.push(storage.getStore());
    const { channel, peer } = await slowChannel({ channelWritabilityChanged });
    const note = () => listeners.add(storage.getStore());
    const written = storage.run('caller', () =>
      channel.writeAndFlush(LARGE).addListener(note).addProgressListener(note),
    );
    await Promise.all([readFrom(peer, LARGE.length), written]);
    expect([events, [...listeners]]).toEqual([['own', 'own'], ['caller']]);
  });

  test("Duplex has its callback run in the caller's context", async () => {
    const { channel, peer } = await slowChannel();
    const store = deferred();
    const duplex = toDuplex(channel);
    storage.run('caller', () => duplex.write(LARGE, () => store.resolve(storage.getStore())));
    await readFrom(peer, LARGE.length);
    expect(await store).toBe('caller');
  });

  test("resumeMessages delivers in the channel's context", async () => {
    const stores = [];
    const handler = {
      handlerAdded: (ctx) => ctx.holdMessages(),
      channelRead: () => stores.push(storage.getStore()),
      channelReadingChanged: () => stores.push(storage.getStore()),
    };
    const { channel } = await slowChannel(handler);
    channel.pipeline.fireChannelRead('held');
    stores.length = 0;
    storage.run('caller', () => channel.pipeline.context(handler).resumeMessages());
    expect(stores).toEqual(['own', 'own']);
  });
});
