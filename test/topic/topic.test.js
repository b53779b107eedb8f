// Topics on one thread.
const { randomUUID } = require('node:crypto');
const { LengthFieldPrepender, StringEncoder, Topic, Unpooled } = require('millrace');
const { nextTurn, thrownBy, until } = require('../support/helpers');
const { netConnect, readFrom } = require('../support/streams');
const { client, LAYERS, lines, manual, serve, TCP, warnings } = require('../service/support');

const BLOCK = 'x'.repeat(16 * 1024);
const toLine = (message) => `${JSON.stringify(message)}\n`;

async function start({ layer = TCP, encode = toLine, fn = () => {}, onError, ...options } = {}) {
  const topic = new Topic(randomUUID());
  const peers = [];
  const served = await serve(layer, (chain) => {
    peers.push(lines(chain).map({ encode }).respond(fn, { onError }));
    topic.subscribe(peers.at(-1), options);
  });
  const join = async (connect = client) => {
    const before = topic.size;
    const joined = await connect(connect === client ? served : served.address);
    await until(() => topic.size > before);
    return joined;
  };
  return { topic, peers, served, join };
}

test.each(LAYERS)(
  'subscribers get each message in order, encoded once, over $name',
  async (layer) => {
    const encode = jest.fn(toLine);
    const { topic, peers, join } = await start({ layer, encode });
    const [a, b, c] = [await join(), await join(), await join()];
    topic.publish({ n: 1 });
    new Topic(topic.name).publish({ n: 2 }, { except: peers[0] });
    expect([topic.unsubscribe(peers[2]), topic.unsubscribe(peers[2])]).toEqual([true, false]);
    topic.publish({ n: 3 });
    for (const peer of peers) peer.end();
    const numbers = async ({ ended }) => (await ended).map((line) => JSON.parse(line).n).join('');
    expect(await Promise.all([a, b, c].map(numbers))).toEqual(['13', '123', '12']);
    expect([encode.mock.calls.length, topic.size]).toEqual([3, 0]);
    expect(topic.stats()).toEqual({
      published: 3,
      delivered: 7,
      skipped: 0,
      closed: 0,
      dropped: 0,
    });
  },
);

test('encoders that differ give their own bytes, also from one reused array', async () => {
  const topic = new Topic(randomUUID());
  const scratch = Buffer.alloc(1);
  const served = await serve(TCP, (chain) => {
    const id = topic.size;
    const framed = chain.add(new LengthFieldPrepender({ lengthFieldLength: id === 2 ? 2 : 1 }));
    topic.subscribe(framed.map({ encode: (n) => scratch.fill(n + id) }).receive(() => {}));
  });
  const sockets = [];
  while (sockets.length < 3) {
    sockets.push(await netConnect(served.address));
    await until(() => topic.size === sockets.length);
  }
  topic.publish(10);
  const got = await Promise.all(sockets.map((socket) => readFrom(socket, 2)));
  expect(got.map((bytes) => bytes.toString('hex'))).toEqual(['010a', '010b', '00010c']);
});

test("a handler that changes its bytes in place changes no other subscriber's", async () => {
  const topic = new Topic(randomUUID());
  const write = (ctx, bytes, promise) =>
    void ctx.write(bytes.setByte(0, bytes.getByte(0) + 1), promise);
  const served = await serve(TCP, (chain) =>
    topic.subscribe(
      chain
        .add({ write })
        .add(new StringEncoder())
        .receive(() => {}),
    ),
  );
  const sockets = [await netConnect(served.address), await netConnect(served.address)];
  await until(() => topic.size === 2);
  topic.publish('a');
  expect((await Promise.all(sockets.map((socket) => readFrom(socket, 1)))).join()).toBe('b,b');
});

test('a message that still waits for a reply at the close counts as skipped', async () => {
  const fn = manual();
  const { topic, peers, join } = await start({ fn });
  (await join(netConnect)).write('a\n');
  const [call] = await fn.take(1);
  topic.publish({ memory: new SharedArrayBuffer(1) });
  peers[0].channel.abort();
  await until(() => topic.size === 0);
  expect(topic.stats()).toMatchObject({ delivered: 0, skipped: 1 });
  call.resolve();
});

test('a message leaves behind the replies to requests that have begun', async () => {
  const fn = manual();
  const { topic, join } = await start({ fn });
  const { send, take } = await join();
  send('a');
  const [call] = await fn.take(1);
  topic.publish(1);
  call.resolve(0);
  expect(await take(2)).toEqual(['0', '1']);
});

describe('with one subscriber stalled', () => {
  async function flood(options) {
    const { topic, peers, join } = await start(options);
    const stalled = await join(netConnect);
    const healthy = await join(netConnect);
    let count = 0;
    for (let extra = 20; extra > 0; count++) {
      topic.publish(`${count} ${BLOCK}`);
      await readFrom(healthy, toLine(`${count} ${BLOCK}`).length);
      const { skipped } = topic.stats();
      if (skipped > 0) extra--;
      expect(peers[0].channel.pendingBytes).toBeLessThan(2 ** 20 + 2 * BLOCK.length);
    }
    const finish = async () => {
      const all = readFrom(stalled);
      peers[0].end();
      return String(await all)
        .match(/\d+/g)
        .map(Number);
    };
    return { topic, count, peer: peers[0], finish };
  }

  test("'close' resets it at its limit", async () => {
    const onError = jest.fn();
    const { topic, peer } = await flood({ maxPendingBytes: 2 ** 20, onError });
    expect(onError.mock.calls.map(([error]) => error)).toEqual([peer.channel.closedError.cause]);
    expect(peer.channel.closedError.cause.code).toBe('ERR_MILLRACE_SLOW_SUBSCRIBER');
    expect([topic.size, topic.stats()]).toMatchObject([1, { closed: 1, skipped: 1 }]);
  });

  test.each(['skip', 'latest'])("'%s' counts each message that it misses", async (whenSlow) => {
    const { topic, count, finish } = await flood({ whenSlow });
    const got = await finish();
    expect(got.length + topic.stats().skipped).toBe(count);
    expect(got).toEqual(got.toSorted((a, b) => a - b));
    if (whenSlow === 'latest') expect(got.at(-1)).toBe(count - 1);
  });
});

describe('listeners', () => {
  test('one that throws harms no other, and what one publishes keeps its order', async () => {
    const topic = new Topic(randomUUID());
    const got = [];
    const removers = [
      topic.listen((n) => n === 1 && topic.publish(2)),
      topic.listen((n) => n === 1 && JSON.parse('{')),
      topic.listen((n) => got.push(n)),
    ];
    topic.publish(1);
    for (const remove of removers) remove();
    topic.publish(3);
    await nextTurn();
    expect([got, warnings.splice(0).length]).toEqual([[1, 2], 1]);
  });

  test('a buffer lasts until an async one has finished', async () => {
    const topic = new Topic(randomUUID());
    const got = [];
    const remove = topic.listen(async (bytes) => got.push(await nextTurn().then(() => `${bytes}`)));
    const message = Unpooled.copiedBuffer('text');
    topic.publish(message);
    await until(() => message.refCnt === 0);
    remove();
    expect(got).toEqual(['text']);
  });
});

test('a message that cannot be cloned throws, and reaches nobody', () => {
  const topic = new Topic(randomUUID());
  const listener = jest.fn();
  const remove = topic.listen(listener);
  expect(thrownBy(() => topic.publish({ call() {} })).name).toBe('DataCloneError');
  remove();
  expect([listener.mock.calls, topic.stats().published]).toEqual([[], 0]);
});

test('wrong arguments are named', () => {
  const topic = new Topic('a');
  expect(thrownBy(() => new Topic(1)).message).toMatch(/name/);
  expect(thrownBy(() => topic.subscribe({})).message).toMatch(/Peer/);
  expect(thrownBy(() => topic.publish(1, { exept: 1 })).option).toBe('exept');
});
