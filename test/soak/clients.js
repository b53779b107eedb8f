// The soak's load: each function is one client, which runs until it is told to stop.
const assert = require('node:assert/strict');
const { setTimeout: sleep } = require('node:timers/promises');
const { Bootstrap, DatagramChannel, DatagramPacket } = require('millrace');
const { MAX_DATAGRAM, Order, seeded } = require('./protocol');

const noise = seeded(1);
const PATTERN = Buffer.from(Array.from({ length: 2 ** 21 }, () => noise(256)));
const HANG_AFTER = 60_000;

/** Some of the pattern, of up to 2 to the power of `bits` bytes. Short ones are common. */
function stretch(random, bits = 19) {
  const start = random(2 ** 19);
  return PATTERN.subarray(start, start + 1 + random(2 ** (1 + random(bits))));
}

/** Fails the soak if `promise` hangs. */
async function inTime(what, promise) {
  const watchdog = setTimeout(() => assert.fail(`${what} hangs`), HANG_AFTER);
  const result = await promise;
  clearTimeout(watchdog);
  return result;
}

/** Reads a Node stream up to its end, a reset or `stopAt`. Resolves to how many bytes it checked. */
async function readChecked(stream, expected, { stopAt = Infinity } = {}) {
  let received = 0;
  try {
    for await (const bytes of stream.iterator({ destroyOnReturn: false })) {
      const isRight = bytes.equals(expected.subarray(received, (received += bytes.length)));
      assert.ok(isRight, 'A stream differs from what was sent');
      if (received >= stopAt) break;
    }
  } catch (error) {
    if (error.code !== 'ECONNRESET' && error.code !== 'EPIPE') throw error;
  }
  return received;
}

/** A stretch of the pattern that starts with the order. */
function message(order, length, random) {
  const start = PATTERN.indexOf(order, random(PATTERN.length / 4));
  return PATTERN.subarray(start, start + 1 + length);
}

const BEHAVIOURS = [
  { order: Order.ECHO },
  { order: Order.ECHO },
  { order: Order.ECHO_LATER },
  { order: Order.ECHO, isSlow: true },
  { order: Order.ECHO, resets: true },
  { order: Order.THROW, isRefused: true },
  { order: Order.REJECT, isRefused: true },
];

/** Sends `data` and half-closes. Resolves to how many bytes came back, each of them checked. */
async function exchange(address, data, { isSlow, resets }) {
  let received = 0;
  let isRight = true;
  const channelRead = ({ channel }, bytes) => {
    const length = bytes.readableBytes;
    isRight &&= bytes.asBuffer().equals(data.subarray(received, (received += length)));
    bytes.release();
    // Closing with input unread makes the kernel send a reset.
    if (resets) channel.close();
    return isSlow ? sleep(5) : undefined;
  };
  const bootstrap = new Bootstrap({
    options: { maxConcurrency: 1, recvBufferSize: 65536 },
    initializer: ({ pipeline }) => pipeline.addLast({ channelRead, exceptionCaught() {} }),
  });
  const channel = await bootstrap.connect(address).catch((error) => {
    assert.match(error.code, /^ECONN(REFUSED|RESET)$/);
  });
  if (channel === undefined) return sleep(20, 0);
  channel.write(data);
  channel.shutdownOutput();
  await inTime('A connection', channel.closeFuture);
  assert.ok(isRight, 'An echo differs from what was sent');
  return received;
}

async function streamClient(address, random, signal) {
  const tally = { connections: 0, checkedBytes: 0, cutShort: 0 };
  while (!signal.aborted) {
    const behaviour = BEHAVIOURS[random(BEHAVIOURS.length)];
    const data = message(behaviour.order, random(2 ** (8 + random(13))), random);
    const received = await exchange(address, data, behaviour);
    tally.connections++;
    tally.checkedBytes += received;
    if (behaviour.isRefused) assert.equal(received, 0);
    else if (!behaviour.resets && received < data.length) tally.cutShort++;
    await sleep(random(10));
  }
  return tally;
}

/** Bursts that at times overflow the server. Resolves to the channel, still open for late replies. */
async function datagramClient(address, random, signal) {
  const orders = [Order.ECHO, Order.ECHO, Order.ECHO, ...Object.values(Order)];
  const body = PATTERN.subarray(0, 2 * MAX_DATAGRAM);
  const channelRead = (ctx, { content }) => {
    const bytes = content.toBuffer();
    content.release();
    assert.ok(bytes.subarray(1).equals(body.subarray(0, bytes.length - 1)), 'A reply is wrong');
  };
  const channel = await new Bootstrap({
    channel: DatagramChannel,
    // Without GSO the kernel's drops are datagrams, and never runs of them.
    options: { gso: false },
    initializer: ({ pipeline }) => pipeline.addLast({ channelRead }),
  }).bind({ host: '127.0.0.1', port: 0 });
  while (!signal.aborted) {
    let written;
    for (let left = 1 + random(2 ** random(10)); left > 0; left--) {
      const order = Buffer.of(orders[random(orders.length)]);
      const bytes = Buffer.concat([order, body.subarray(0, random(MAX_DATAGRAM + 50))]);
      written = channel.write(new DatagramPacket(bytes, address));
    }
    channel.flush();
    await written;
    await sleep(random(40));
  }
  return channel;
}

module.exports = {
  datagramClient,
  HANG_AFTER,
  inTime,
  PATTERN,
  readChecked,
  streamClient,
  stretch,
};
