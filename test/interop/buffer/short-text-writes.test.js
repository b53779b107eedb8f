// Node 22.7.0 writes Latin-1 in place of UTF-8, once it has optimised the code that asks.
const { nodeVersion } = require('../../support/node-versions');
const { run } = require('../../support/tools');

jest.setTimeout(300_000);

/** Returns how many results were wrong, for each way of giving the library a string. */
async function countWrong(millrace) {
  const { once } = require('node:events');
  const text = 'é'.repeat(48);
  const right = Buffer.from('c3a9'.repeat(48), 'hex');
  const pool = millrace.PooledByteBufAllocator.DEFAULT;
  const take = (buffer) => [buffer.toBuffer(), buffer.release()][0];
  const ways = {
    node: () => Buffer.from(text),
    pooled: () => {
      pool.buffer(96).writeBytes(Buffer.alloc(96, 0x41)).release();
      return take(pool.buffer(96).writeString(text));
    },
    composite: () => take(pool.compositeBuffer().writeString(text)),
    packet: () => take(new millrace.DatagramPacket(text).content),
    tlv: () => {
      const tlvs = [{ type: 0xe0, content: text }];
      return take(new millrace.HAProxyMessage({ command: 'LOCAL', tlvs }).tlvs[0].content);
    },
  };
  const wrong = {};
  for (const [name, way] of Object.entries(ways)) {
    wrong[name] = 0;
    for (let i = 0; i < 50_000; i++) if (!way().equals(right)) wrong[name]++;
  }

  const decoder = new millrace.DelimiterBasedFrameDecoder({ delimiters: [text] });
  const line = millrace.Unpooled.copiedBuffer(Buffer.from('a'), right);
  wrong.delimiter = new millrace.EmbeddedChannel(decoder).writeInbound(line) ? 0 : 1;

  const socket = require('millrace/dgram').createSocket('udp4');
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  socket.send(text, socket.address().port, '127.0.0.1');
  wrong.dgram = (await once(socket, 'message'))[0].equals(right) ? 0 : 1;
  socket.close();

  const server = await millrace.bindTcp({
    host: '127.0.0.1',
    port: 0,
    initializer: ({ pipeline }) =>
      pipeline.addLast({ channelActive: (ctx) => ctx.writeAndFlush(text).then(() => ctx.close()) }),
  });
  const client = require('node:net').connect(server.address.port, '127.0.0.1');
  wrong.stream = Buffer.concat(await client.toArray()).equals(right) ? 0 : 1;
  await server.close();
  return wrong;
}

test('strings are written whole on Node 22.7.0', async () => {
  const source = `(${countWrong})(require('millrace')).then(JSON.stringify).then(console.log)`;
  // On a busy machine, a compiler thread could finish only after the loops.
  const flags = ['--no-warnings', '--no-concurrent-recompilation', '-e', source];
  const { node, ...ours } = JSON.parse(await run([await nodeVersion('22.7.0'), ...flags]));
  // Or else the fault was never provoked.
  expect(node).toBeGreaterThan(0);
  expect(Object.entries(ours).filter(([, count]) => count > 0)).toEqual([]);
});
