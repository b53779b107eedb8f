const { readdirSync } = require('node:fs');
const { isMainThread, parentPort, Worker, workerData } = require('node:worker_threads');
const { DatagramPacket } = require('millrace');
const { echo, open } = require('./datagrams');

const ENDINGS = ['terminate', 'terminate', 'exit', 'throw'];

/** Keeps datagrams going between two channels, until the thread is ended. */
async function work(round) {
  const ending = ENDINGS[round % ENDINGS.length];
  let left = 1 + ((round * 37) % 300);
  const ender = {
    channelRead(ctx, packet) {
      ctx.fireChannelRead(packet);
      if (--left !== 0) return;
      if (ending === 'exit') process.exit();
      if (ending === 'terminate') return parentPort.postMessage('busy');
      process.nextTick(() => {
        throw new Error('on purpose');
      });
    },
  };
  const first = await open({ handlers: [ender, echo] });
  const { channel } = await open({ handlers: [echo] });
  for (let i = 0; i < 100; i++) channel.write(new DatagramPacket('x'.repeat(i), first.address));
  channel.flush();
}

/** Ends `count` workers in mid-traffic. Resolves to the descriptors left, and unexpected errors. */
async function endWorkers(count) {
  const errors = [];
  const run = (round) => {
    const worker = new Worker(__filename, { workerData: round });
    worker.on('message', () => worker.terminate());
    worker.on('error', ({ message }) => message === 'on purpose' || errors.push(message));
    return new Promise((resolve) => worker.once('exit', resolve));
  };
  // Node opens some descriptors of its own on first use.
  await run(0);
  const before = readdirSync('/proc/self/fd').length;
  for (let round = 0; round < count; round += 2) await Promise.all([run(round), run(round + 1)]);
  return { leaked: readdirSync('/proc/self/fd').length - before, errors };
}

if (!isMainThread && require.main === module) work(workerData);

module.exports = { endWorkers };
