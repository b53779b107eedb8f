// The soak's WebSockets: an echo and a topic behind TLS, with and without compression.
const assert = require('node:assert/strict');
const { setTimeout: sleep } = require('node:timers/promises');
const { TlsContext, TlsHandler, Topic } = require('millrace');
const { HttpServerCodec } = require('millrace/http');
const { acceptWebSocket, connectWebSocket } = require('millrace/websocket');
const { HANG_AFTER, PATTERN } = require('./clients');

const textAt = (offset) => `${offset} ${PATTERN.toString('hex', offset, offset + (offset % 5000))}`;

/** Echoes binary data, and sends each text to all connections. */
function webSocketService(credentials) {
  const context = new TlsContext({ isServer: true, ...credentials });
  const room = new Topic('soak');
  const reply = async (message) => (typeof message === 'string' ? room.publish(message) : message);
  const setUp = (chain) => room.subscribe(chain.respond(reply));
  return (channel) => {
    channel.pipeline.addLast(new TlsHandler(context));
    const chain = channel.chain().add(new HttpServerCodec());
    chain.respond((request) => acceptWebSocket(request, setUp, { compression: true }));
  };
}

/** Checks all that it gets. It closes, or every third time leaves without a close frame. */
function webSocketClient(ca) {
  const tls = new TlsContext({ ca });
  return async ({ host, port }, random, signal) => {
    const tally = { echoes: 0, broadcasts: 0 };
    const onPush = (text) => {
      assert.ok(text === textAt(parseInt(text)), 'A broadcast differs from what was said');
      tally.broadcasts++;
    };
    for (let i = 0; !signal.aborted; i++) {
      const options = { tls, compression: i % 2 === 0 };
      const { chain, socket } = await connectWebSocket(`wss://${host}:${port}/`, options);
      const isPush = (message) => typeof message === 'string';
      const client = chain.requester({ isPush, onPush, timeout: HANG_AFTER });
      for (let left = 1 + random(10); left > 0; left--) {
        const start = random(2 ** 19);
        const bytes = PATTERN.subarray(start, start + random(2 ** random(18)));
        chain.channel.write(textAt(start));
        const echo = await client.request(bytes);
        assert.ok(echo.asBuffer().equals(bytes), 'An echo differs from its message');
        echo.release();
        tally.echoes++;
        await sleep(random(20));
      }
      const leaves = i % 3 === 2;
      if (leaves) chain.channel.abort();
      else socket.close(4000);
      assert.equal((await socket.closed).code, leaves ? 1006 : 4000);
    }
    return tally;
  };
}

module.exports = { webSocketClient, webSocketService };
