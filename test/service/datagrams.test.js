const millrace = require('millrace');
const { closing } = require('../support/closing');
const { LOOPBACK, numbers, peer } = require('../support/datagrams');
const { nextTurn, sleep, until } = require('../support/helpers');
const { stalled } = require('../support/stream-peers');
const { manual, warnings } = require('./support');

const { bindUdp, DatagramFrameDecoder, DatagramPacket, LineBasedFrameDecoder } = millrace;

async function serve(build, options) {
  const initializer = (channel) => build(channel.chain());
  return closing(await bindUdp({ ...LOOPBACK, initializer, options }));
}

const textOf = (packet) => packet.content.toString();

test.each([
  ['its content', (packet) => packet.content, 'hello'],
  ['a slice', async (packet) => packet.content.slice(1, 3), 'ell'],
  ['a view', async (packet) => packet.content.asBuffer(), 'hello'],
  ['a packet of its own content', (packet) => packet.reply(packet.content), 'hello'],
  ['the packet itself', async (packet) => packet, 'hello'],
  ['a string', (packet, { remoteAddress }) => remoteAddress.host, '127.0.0.1'],
])('the reply to a datagram may be %s', async (_, fn, expected) => {
  const { address } = await serve((chain) => chain.respond(fn));
  const client = await peer();
  await client.send(address, 'hello');
  expect(String(await client.take(1))).toBe(expected);
});

test('replies leave as they are ready, and reading pauses at concurrency', async () => {
  const fn = manual();
  const { address } = await serve((chain) => chain.respond(fn, { concurrency: 2 }));
  const client = await peer();
  await client.send(address, 'a', 'b', 'c');
  expect(await stalled(() => fn.calls.length)).toBe(2);
  for (const i of [1, 2, 0]) {
    (await fn.take(i + 1))[i].resolve(fn.calls[i].message.content);
    await nextTurn();
  }
  expect(String(await client.take(3))).toBe('b,c,a');
});

test('each sender gets its own answers through maps, codecs and waits', async () => {
  class Doubler extends millrace.MessageToMessageDecoder {
    decode(ctx, number, out) {
      out.push(number, number + 100);
    }
  }
  const { address } = await serve((chain) =>
    chain
      .add(new DatagramFrameDecoder(new LineBasedFrameDecoder()))
      .add(new millrace.StringEncoder())
      .map({ decode: textOf, encode: (text) => `<${text}>` })
      .map({ decode: JSON.parse, encode: (list) => list.join(' ') })
      .add(new Doubler())
      .respond(
        async (number, { remoteAddress }) => (await sleep(1), [number, remoteAddress.port]),
        {
          concurrency: 1,
          onError: async ({ name }, { remoteAddress }) => [name, remoteAddress.port],
        },
      ),
  );
  const clients = [await peer(), await peer(), await peer()];
  await Promise.all(clients.map((client, i) => client.send(address, `${i}\n{\n`)));
  for (const [i, client] of clients.entries()) {
    await client.take(3);
    const expected = [i, i + 100, 'SyntaxError'].map((each) => `<${each} ${client.address.port}>`);
    expect(client.texts).toEqual(expected);
  }
});

test('a handler that keeps packets for a while does not mix up their senders', async () => {
  let kept;
  const swapper = {
    channelRead(ctx, packet) {
      if (kept === undefined) kept = packet;
      else ctx.fireChannelRead(packet).fireChannelRead(kept);
    },
  };
  const { address } = await serve((chain) =>
    chain
      .add(swapper)
      .map({ decode: textOf })
      .respond((text) => text),
  );
  const [a, b] = [await peer(), await peer()];
  await a.send(address, 'a');
  await b.send(address, 'b');
  expect([String(await a.take(1)), String(await b.take(1))]).toEqual(['a', 'b']);
});

test('a reply whose recipient was lost on the way is an error that says so', async () => {
  const errors = [];
  const later = { channelRead: async (ctx, text) => void ctx.fireChannelRead(await text) };
  const onError = (error) => void errors.push(error);
  const { address } = await serve((chain) =>
    chain
      .map({ decode: textOf })
      .add(later)
      .respond((text) => text, { onError }),
  );
  await (await peer()).send(address, 'a');
  expect((await until(() => errors[0])).message).toMatch('The reply has no recipient');
});

test('a reply can go to another address', async () => {
  const [client, other] = [await peer(), await peer()];
  const { address } = await serve((chain) =>
    chain.respond(({ content }) => new DatagramPacket(content, other.address)),
  );
  await client.send(address, 'hello');
  expect(String(await other.take(1))).toBe('hello');
});

test('without onError an error is a warning, and the socket goes on', async () => {
  const { address } = await serve((chain) =>
    chain.map({ decode: (packet) => JSON.parse(textOf(packet)) }).respond(String),
  );
  const client = await peer();
  await client.send(address, '{', '1');
  expect(String(await client.take(1))).toBe('1');
  expect(warnings.splice(0)).toMatchObject([{ code: 'MILLRACE_UNHANDLED_ERROR' }]);
});

test('a server that closes answers the datagrams that it has', async () => {
  const server = await serve((chain) =>
    chain.map({ decode: textOf }).respond((text) => sleep(2, text), { concurrency: 3 }),
  );
  const client = await peer();
  await client.send(server.address, ...numbers(30));
  await server.close();
  await client.take(30);
  expect(client.texts.sort()).toEqual(numbers(30).sort());
});

test('an EmbeddedChannel answers packets as a socket does', () => {
  const channel = new millrace.EmbeddedChannel();
  const [own, sender] = [1, 2].map((port) => ({ host: '127.0.0.1', port }));
  channel
    .chain()
    .map({ decode: textOf })
    .respond((text) => text.toUpperCase());
  channel.writeInbound(new DatagramPacket('a', own, sender));
  const reply = channel.readOutbound();
  expect([textOf(reply), reply.recipient, reply.release(), channel.finish()]).toEqual([
    'A',
    sender,
    true,
    false,
  ]);
});
