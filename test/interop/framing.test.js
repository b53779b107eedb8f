const { createHash } = require('node:crypto');
const {
  bindTcp,
  Bootstrap,
  LengthFieldBasedFrameDecoder,
  LengthFieldPrepender,
  ProtobufVarint32FrameDecoder,
  ProtobufVarint32LengthFieldPrepender,
} = require('millrace');
const { buildJava } = require('../../out/bench/support/peers');
const { consume } = require('../support/decoding');
const { deferred, until } = require('../support/helpers');
const { startProgram, startServer, stopPrograms } = require('../support/programs');

const SIZES = [0, 1, 127, 128, 250, 8192, 8193, 0x8000, 65_000, 600_000];

describe.each([
  [4, 'BE', false],
  [2, 'BE', true],
  [3, 'LE', false],
  [8, 'LE', true],
])('with a field of %i bytes, %s, that counts itself: %s', (size, order, countsItself) => {
  afterEach(stopPrograms);

  function netty(port) {
    const [java, ...args] = buildJava('test/interop/FramingPeer.java');
    return [java, '-XX:TieredStopAtLevel=1', ...args, port, size, order, countsItself].map(String);
  }

  /** Sends frames of every size at once, and expects Netty to send each back in reverse. */
  async function exchange(channel, peer) {
    const field = { lengthFieldLength: size, order };
    const lengthAdjustment = countsItself ? -size : 0;
    const replies = [];
    channel.pipeline.addLast(
      new LengthFieldBasedFrameDecoder({ ...field, lengthAdjustment, initialBytesToStrip: size }),
      new LengthFieldPrepender({ ...field, lengthIncludesLengthFieldLength: countsItself }),
      { channelRead: (_ctx, frame) => replies.push(Buffer.from(consume(frame), 'latin1')) },
    );
    const frames = SIZES.filter((length) => length < 256 ** size).map((outputLength) =>
      createHash('shake128', { outputLength }).digest(),
    );
    for (const frame of frames) channel.write(channel.alloc.buffer().writeBytes(frame));
    channel.flush();
    await until(() => peer.checkRunning() ?? replies.length >= frames.length);
    const matches = replies.map((reply, i) => reply.reverse().equals(frames[i]));
    expect(matches).toEqual(frames.map(() => true));
    await channel.close();
  }

  test('our client exchanges frames with a Netty server', async () => {
    const server = await startServer(netty(0));
    await exchange(await new Bootstrap().connect(server.address), server);
  });

  test('our server exchanges frames with a Netty client', async () => {
    const accepted = deferred();
    const server = await bindTcp({ host: '127.0.0.1', initializer: accepted.resolve });
    const client = startProgram(netty(server.address.port));
    await exchange(await Promise.race([accepted, client.ended.then(client.checkRunning)]), client);
    expect(await client.ended).toBe(0);
    await server.close();
  });
});

describe('with varint lengths', () => {
  afterEach(stopPrograms);

  test('our client exchanges frames with a Netty server', async () => {
    const [java, ...args] = buildJava('test/interop/FramingPeer.java');
    const server = await startServer([java, '-XX:TieredStopAtLevel=1', ...args, '0', 'varint']);
    const client = (await new Bootstrap().connect(server.address))
      .chain()
      .add(new ProtobufVarint32FrameDecoder())
      .add(new ProtobufVarint32LengthFieldPrepender())
      .map({ decode: (frame) => frame.toBuffer() })
      .requester();
    const frames = [...SIZES, 16_383, 16_384].map((outputLength) =>
      createHash('shake128', { outputLength }).digest(),
    );
    const replies = await Promise.all(frames.map((frame) => client.request(frame)));
    const matches = replies.map((reply, i) => reply.reverse().equals(frames[i]));
    expect(matches).toEqual(frames.map(() => true));
    await client.close();
  });
});
