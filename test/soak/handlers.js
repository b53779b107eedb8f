// The soak's echo service, for UDP and TCP, on the main thread and on workers.
const { setTimeout: sleep } = require('node:timers/promises');
const { ChannelInputShutdownEvent, DatagramChannel } = require('millrace');
const { track } = require('./census');
const { Order } = require('./protocol');

const ON_PURPOSE = 'ON_PURPOSE';
const NO_MEMORY = 'ERR_MILLRACE_OUT_OF_MEMORY';
const EXPECTED = [
  'ECONNRESET',
  'EPIPE',
  'ENOTCONN',
  'ERR_MILLRACE_CLOSED_CHANNEL',
  NO_MEMORY,
  ON_PURPOSE,
];
const seen = { onPurpose: 0, outOfMemoryOnStreams: 0 };

function fail(message) {
  message.release();
  throw Object.assign(new Error('As ordered'), { code: ON_PURPOSE });
}

function obey(order, message, echo) {
  if (order === Order.THROW) return fail(message);
  if (order === Order.REJECT) return sleep(1).then(() => fail(message));
  return order === Order.ECHO_LATER ? sleep(1).then(echo) : void echo();
}

/** Any other error reaches the tail, and its warning fails the soak. */
function triage(ctx, error) {
  if (error.code === ON_PURPOSE) seen.onPurpose++;
  if (!EXPECTED.includes(error.code)) ctx.fireExceptionCaught(error);
}

const datagramEcho = {
  sharable: true,
  channelRead(ctx, packet) {
    const order = packet.content.getByte(0);
    return obey(order, packet, () => ctx.writeAndFlush(packet.reply(packet.content)));
  },
  exceptionCaught: triage,
};

class StreamEcho {
  channelRead(ctx, bytes) {
    this.order ??= bytes.getByte(0);
    return obey(this.order, bytes, () => ctx.writeAndFlush(bytes));
  }

  channelWritabilityChanged({ channel }) {
    channel.setOption('autoRead', channel.isWritable);
  }

  userEventTriggered({ channel }, event) {
    if (event instanceof ChannelInputShutdownEvent) channel.shutdownOutput();
  }

  exceptionCaught(ctx, error) {
    if (error.code === NO_MEMORY) seen.outOfMemoryOnStreams++;
    triage(ctx, error);
    ctx.close();
  }
}

module.exports = (channel) => {
  if (channel.capabilities.stream) track('tcp', channel);
  channel.pipeline.addLast(channel instanceof DatagramChannel ? datagramEcho : new StreamEcho());
};
module.exports.seen = seen;
