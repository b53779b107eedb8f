const { randomBytes } = require('node:crypto');
const { once } = require('node:events');
const net = require('node:net');
const { finished, pipeline } = require('node:stream/promises');
const { DatagramChannel, EmbeddedChannel, LineBasedFrameDecoder, toDuplex } = require('millrace');
const { inChild, until } = require('../support/helpers');
const {
  connect,
  HOST,
  listen,
  nodeConnect,
  nodeListen,
  pair,
  readAll,
  stalled,
} = require('../support/stream-peers');

const MiB = 1024 * 1024;

async function duplexPair(config, options) {
  const { channel, peer } = await pair(config);
  return { channel, peer, duplex: toDuplex(channel, options) };
}

describe('toDuplex', () => {
  test.each([true, false])('echoes through a pipeline, with autoRead %s', async (autoRead) => {
    const { port, accepted } = await listen(
      (channel) => {
        const duplex = toDuplex(channel);
        return pipeline(duplex, duplex).then(() => channel.closeFuture);
      },
      { autoRead, allowHalfOpen: true },
    );
    const data = randomBytes(5 * MiB);
    expect((await readAll(nodeConnect(port).end(data))).equals(data)).toBe(true);
    await accepted;
  });

  test('gives chunks that later reads do not overwrite', async () => {
    const { duplex, peer } = await duplexPair();
    const chunks = [];
    for (const letter of 'abc') {
      peer.write(letter.repeat(3));
      chunks.push(...(await once(duplex, 'data')));
    }
    expect(chunks.map(String)).toEqual(['aaa', 'bbb', 'ccc']);
  });

  test('stops reading while nobody consumes', async () => {
    const { duplex, peer } = await duplexPair();
    peer.end(Buffer.alloc(16 * MiB));
    expect(await stalled(() => duplex.bytesRead)).toBeLessThan(MiB / 2);
    expect((await readAll(duplex)).length).toBe(16 * MiB);
  });

  test('holds a writer back, and takes a chunk above maxPendingBytes', async () => {
    const { duplex, peer, channel } = await duplexPair({ options: { maxPendingBytes: MiB } });
    expect(duplex.write(Buffer.alloc(32 * MiB))).toBe(false);
    expect(await stalled(() => duplex.bytesWritten)).toBeLessThan(32 * MiB);
    expect(channel.pendingBytes).toBeLessThan(MiB);
    peer.resume();
    await once(duplex, 'drain');
    await until(() => peer.bytesRead === 32 * MiB);
  });

  test('sends corked writes together and in order', async () => {
    let flushes = 0;
    const counter = { flush: (ctx) => ++flushes && ctx.flush() };
    const { duplex, peer } = await duplexPair({ initializer: (c) => c.pipeline.addLast(counter) });
    duplex.cork();
    for (const piece of ['a', '', Buffer.from('b'), 'é']) duplex.write(piece);
    duplex.uncork();
    expect(flushes).toBe(1);
    duplex.end();
    expect(String(await readAll(peer))).toBe('abé');
  });

  test('goes on reading after its own end', async () => {
    const { duplex, peer, channel } = await duplexPair();
    duplex.end('question');
    expect(String(await readAll(peer))).toBe('question');
    peer.end('answer');
    await channel.closeFuture;
    const [answer] = await Promise.all([readAll(duplex), once(duplex, 'close')]);
    expect(String(answer)).toBe('answer');
  });

  test("goes on writing after the peer's end, with allowHalfOpen", async () => {
    const { duplex, peer } = await duplexPair({}, { allowHalfOpen: true });
    peer.end('question');
    await readAll(duplex);
    expect(duplex.readyState).toBe('writeOnly');
    duplex.end('answer');
    expect(String(await readAll(peer))).toBe('answer');
  });

  test("otherwise closes at the peer's end, once all that it holds is sent", async () => {
    const { duplex, peer } = await duplexPair();
    duplex.write(Buffer.alloc(16 * MiB));
    peer.end();
    await once(duplex, 'end');
    const [all] = await Promise.all([readAll(peer), once(duplex, 'close')]);
    expect(all.length).toBe(16 * MiB);
  });

  test('emits a reset as its error', async () => {
    const { duplex, peer } = await duplexPair();
    peer.resetAndDestroy();
    await expect(finished(duplex)).rejects.toHaveProperty('code', 'ECONNRESET');
  });

  test("emits a handler's error, and closes the channel", async () => {
    const decoder = new LineBasedFrameDecoder({ maxLength: 3 });
    const { duplex, peer, channel } = await duplexPair({
      initializer: (c) => c.pipeline.addLast(decoder),
    });
    peer.write('too long\n');
    await expect(finished(duplex)).rejects.toHaveProperty('name', 'TooLongFrameError');
    expect(channel.isOpen).toBe(false);
  });

  test.each(['before', 'after'])(
    'has no end if the channel is closed %s it is made',
    async (when) => {
      const { channel } = await pair();
      if (when === 'before') await channel[Symbol.asyncDispose]();
      const duplex = toDuplex(channel).resume();
      channel.close();
      await expect(finished(duplex)).rejects.toHaveProperty('code', 'ERR_STREAM_PREMATURE_CLOSE');
    },
  );

  test('destroy() fails the write under way and closes the channel', async () => {
    const { duplex, channel } = await duplexPair();
    const written = new Promise((resolve) => duplex.write(Buffer.alloc(32 * MiB), resolve));
    await once(duplex.destroy(), 'close');
    expect([channel.isOpen, (await written).code]).toEqual([false, 'ERR_MILLRACE_CLOSED_CHANNEL']);
  });

  test('can be made, written and ended before the channel connects', async () => {
    const port = await nodeListen(net.createServer((socket) => socket.pipe(socket)));
    let duplex;
    const states = [];
    await connect(port, {
      initializer(channel) {
        duplex = toDuplex(channel).end('early');
        states.push(duplex.readyState);
        duplex.on('connect', () => states.push(duplex.connecting));
      },
    });
    expect([String(await readAll(duplex)), states]).toEqual(['early', ['opening', false]]);
  });

  test("leaves a listener's throw uncaught, as a socket does", async () => {
    const main = ({ EmbeddedChannel, toDuplex }) =>
      new Promise((resolve) => {
        const channel = new EmbeddedChannel();
        const duplex = toDuplex(channel).on('error', () => resolve('taken as an error'));
        process.on('uncaughtException', (error) => resolve(error.message));
        duplex.on('data', () => {
          throw new Error('A bug');
        });
        setImmediate(() => channel.writeInbound('a'));
      });
    expect(await inChild(main)).toBe('A bug');
  });

  test('has the addresses and options of a socket', async () => {
    const { duplex, peer, channel } = await duplexPair();
    expect(duplex.address()).toEqual({ address: HOST, family: 'IPv4', port: peer.remotePort });
    expect([duplex.remoteAddress, duplex.remotePort]).toEqual([HOST, peer.localPort]);
    expect([duplex.remoteFamily, duplex.localPort]).toEqual(['IPv4', peer.remotePort]);
    duplex.setNoDelay(false).setKeepAlive(true, 5000).unref().ref();
    expect(channel.getOption('noDelay')).toBe(false);
    expect(channel.getOption('keepAlive')).toEqual({ initialDelay: 5000 });
  });

  test('emits timeout after each silence, and stays open', async () => {
    const { duplex, peer } = await duplexPair();
    await once(duplex.setTimeout(5), 'timeout');
    peer.write('a');
    await once(duplex, 'timeout');
    expect([duplex.destroyed, String(duplex.read())]).toEqual([false, 'a']);
  });

  test('works on an embedded channel, and refuses a message that is not bytes', async () => {
    const channel = new EmbeddedChannel();
    const duplex = toDuplex(channel);
    channel.writeInbound('text', Buffer.from('!'));
    expect(String(duplex.read(duplex.readableLength))).toBe('text!');
    channel.writeInbound({ not: 'bytes' });
    await expect(finished(duplex)).rejects.toThrow(/not: 'bytes'/);
  });

  test('refuses a datagram channel, an unknown option and a second use', async () => {
    const { channel } = await duplexPair();
    expect(() => toDuplex(new DatagramChannel())).toThrow(/must be a SocketChannel/);
    expect(() => toDuplex(channel, { halfOpen: true })).toThrow(/halfOpen/);
    expect(() => toDuplex(channel)).toThrow(/already/);
  });
});
