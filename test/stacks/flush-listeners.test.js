// A program cannot tell whether its flush waits for others, so its listeners must work either way.
const dgram = require('node:dgram');
const { once } = require('node:events');
const { LineBasedFrameDecoder, StringDecoder } = require('millrace');
const { closing } = require('../support/closing');
const { inChild, until } = require('../support/helpers');
const { pair, readFrom } = require('../support/streams');

/** What a peer gets for two lines. The flushes for the first have the second to wait for. */
async function replyTo(handleFirst, encoders = []) {
  const handler = { channelRead: (ctx, line) => void (line === 'first' && handleFirst(ctx)) };
  const handlers = [new LineBasedFrameDecoder(), new StringDecoder(), ...encoders, handler];
  const { peer, seen } = await pair({ handlers });
  peer.write('first\nsecond\n');
  const reply = String(await readFrom(peer));
  await seen.saw('handlerRemoved');
  expect(seen.errors).toEqual([]);
  return reply;
}

test('what a listener flushes leaves before the close that it makes', async () => {
  const reply = await replyTo((ctx) =>
    ctx.writeAndFlush('a').addListener(() => {
      ctx.writeAndFlush('b');
      ctx.close();
    }),
  );
  expect(reply).toBe('ab');
});

test("a listener's write does not get between the writes of another message", async () => {
  const lineEncoder = {
    write(ctx, text, promise) {
      ctx.write(text);
      ctx.write('\n', promise);
    },
  };
  const large = 'b'.repeat(70_000);
  const reply = await replyTo(
    (ctx) => {
      const first = ctx.writeAndFlush('a').addListener(() => ctx.writeAndFlush('c'));
      const second = ctx.writeAndFlush(large);
      Promise.all([first, second]).then(() => ctx.channel.shutdownOutput().then(() => ctx.close()));
    },
    [lineEncoder],
  );
  const lengths = reply.split('\n').map((line) => line.length);
  expect(lengths.sort()).toEqual([0, 1, 1, 70_000]);
});

test('a retained buffer may be refilled as soon as its flush has returned', async () => {
  const reply = await replyTo((ctx) => {
    const scratch = ctx.alloc.ioBuffer(1);
    for (const text of 'abc') ctx.writeAndFlush(scratch.clear().writeString(text).retain());
    scratch.release();
    ctx.close();
  });
  expect(reply).toBe('abc');
});

test('a listener that ends the process loses no datagram that was flushed', async () => {
  const receiver = closing(dgram.createSocket('udp4'));
  const received = [];
  receiver.on('message', (message) => received.push(String(message)));
  await once(receiver.bind(0, '127.0.0.1'), 'listening');

  const main = async ({ DatagramChannel, DatagramPacket }, port) => {
    const host = '127.0.0.1';
    const [one, other] = [new DatagramChannel(), new DatagramChannel()];
    await Promise.all([one, other].map((channel) => channel.bind({ host, port: 0 })));
    const send = (channel, text) => channel.writeAndFlush(new DatagramPacket(text, { host, port }));
    let round = 0;
    one.pipeline.addLast({
      channelRead(ctx, packet) {
        packet.release();
        if (round++ > 0) return;
        const first = send(one, 'a');
        send(other, 'b');
        first.addListener(() => {
          send(one, 'c');
          process.exit();
        });
      },
    });
    for (const text of 'xy') other.write(new DatagramPacket(text, one.localAddress));
    other.flush();
  };
  await inChild(main, { argument: receiver.address().port });
  await until(() => received.length === 3, 5000);
  expect(received.sort()).toEqual(['a', 'b', 'c']);
});
