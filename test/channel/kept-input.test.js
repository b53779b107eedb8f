// A decoder that has consumed a header holds no bytes, and yet its peer is inside a message.
const millrace = require('millrace');
const { sleep, until } = require('../support/helpers');
const { netConnect, readFrom } = require('../support/streams');
const { lines, serve, TCP } = require('../service/support');

const { ByteToMessageDecoder, EmbeddedChannel, ReplayingDecoder } = millrace;

class Replaying extends ReplayingDecoder {
  decode(ctx, input, out) {
    if (this.state === undefined) this.checkpoint(input.readUnsignedByte());
    out.push(input.readString(this.state));
    this.checkpoint(undefined);
  }
}

class Stateful extends ByteToMessageDecoder {
  decode(ctx, input, out) {
    if (this.length === undefined) return void (this.length = input.readUnsignedByte());
    if (input.readableBytes < this.length) return;
    out.push(input.readString(this.length));
    this.length = undefined;
  }
}

function compressed(Encoder) {
  const channel = new EmbeddedChannel(new Encoder());
  channel.writeOutbound(Buffer.from('hello\n'));
  const parts = [];
  for (let part; (part = channel.readOutbound()); part.release()) parts.push(part.toBuffer());
  channel.finishAndReleaseAll();
  return Buffer.concat(parts);
}

/** Resolves when the server's close has begun, with `start` read before that. */
async function closeBehind(build, start, options) {
  let hasRead = false;
  const note = (ctx) => {
    hasRead = true;
    ctx.fireChannelReadComplete();
  };
  const { server, address, channels } = await serve(
    TCP,
    (chain) =>
      build(chain.add({ channelReadComplete: note })).respond((text) => text, { onError() {} }),
    options,
  );
  const peer = await netConnect(address);
  peer.write(start);
  await until(() => hasRead);
  const closed = server.close({ timeout: 30_000 });
  await until(() => channels[0].isEnding);
  return { peer, closed };
}

const behind = (Decoder) => (chain) => lines(chain.add(new Decoder()));

test.each([
  ['a ReplayingDecoder', (chain) => chain.add(new Replaying()), () => Buffer.from('\x05hello'), 1],
  [
    'a decoder with a state',
    (chain) => chain.add(new Stateful()),
    () => Buffer.from('\x05hello'),
    1,
  ],
  ['zlib', behind(millrace.ZlibDecoder), () => compressed(millrace.ZlibEncoder), 2],
  [
    'Snappy',
    behind(millrace.SnappyFrameDecoder),
    () => compressed(millrace.SnappyFrameEncoder),
    10,
  ],
])("a server's close waits for what follows the header of %s", async (_, build, make, length) => {
  const bytes = make();
  const { peer, closed } = await closeBehind(build, bytes.subarray(0, length));
  await sleep(20);
  peer.write(bytes.subarray(length));
  expect(`${await readFrom(peer)}`).toBe('hello');
  await closed;
});

test.each([30_000, 50])(
  'it goes on without a reset if nothing follows (drainTimeout %d)',
  async (drainTimeout) => {
    const { peer, closed } = await closeBehind((chain) => chain.add(new Stateful()), '\x05', {
      drainTimeout,
    });
    expect([(await readFrom(peer)).length, peer.errored]).toEqual([0, null]);
    await closed;
  },
);

test('heartbeats that a decoder swallows do not put the end off', async () => {
  class Swallowing extends ByteToMessageDecoder {
    decode(ctx, input) {
      input.skipBytes(input.readableBytes);
    }
  }
  const { peer, closed } = await closeBehind((chain) => chain.add(new Swallowing()), '.');
  const heartbeat = setInterval(() => peer.writable && peer.write('.'), 50);
  try {
    expect(await readFrom(peer)).toHaveLength(0);
  } finally {
    clearInterval(heartbeat);
  }
  await closed;
});
