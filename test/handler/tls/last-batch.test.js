// close_notify can arrive in one read with the last data, where a plain stream's end comes after it.
const { once } = require('node:events');
const { gunzipSync } = require('node:zlib');
const { ZlibEncoder } = require('millrace');
const { until } = require('../../support/helpers');
const { established } = require('./support');

test('a handler that flushes after each batch has its last one before the end', async () => {
  const events = [];
  const batchingEcho = {
    channelRead(ctx, bytes) {
      events.push('read');
      ctx.write(bytes);
    },
    channelReadComplete(ctx) {
      events.push('complete');
      ctx.flush();
    },
    channelInputClosed(ctx, cause) {
      events.push('end');
      ctx.fireChannelInputClosed(cause);
    },
  };
  const { channel, peer, errors, removed } = await established({
    // A compressor keeps what has not been flushed.
    handlers: [new ZlibEncoder(), batchingEcho],
    childOptions: { autoRead: false },
  });
  const replies = [];
  const ended = once(peer, 'end');
  peer.on('data', (chunk) => replies.push(chunk));
  // Uses up a read that the handshake may have left.
  peer.write('first ');
  channel.read();
  await until(() => replies.length > 0);

  await once(peer.end('last'), 'finish');
  channel.setOption('autoRead', true);
  await Promise.all([ended, removed]);
  expect(events.slice(events.lastIndexOf('read'), events.indexOf('end'))).toContain('complete');
  expect([String(gunzipSync(Buffer.concat(replies))), errors]).toEqual(['first last', []]);
});
