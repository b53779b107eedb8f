const { spawn } = require('node:child_process');
const { once } = require('node:events');
const { DatagramChannel } = require('millrace');
const { closing } = require('../support/closing');
const { LOOPBACK, open, peer } = require('../support/datagrams');
const { inChild, nextTurn, until } = require('../support/helpers');
const { nativeOnly } = require('../support/transports');

nativeOnly('Node aborts if a worker ends while node:dgram is receiving');
test('workers that end in mid-traffic leave the process whole, and no descriptor', async () => {
  const main = () => require('./test/support/terminations').endWorkers(24);
  expect(await inChild(main)).toEqual({ leaked: 0, errors: [] });
});

test('a child process inherits no socket', async () => {
  const { channel, address } = await open();
  const child = spawn('cat');
  await once(child, 'spawn');
  await channel.close();
  await expect(peer(address)).resolves.toMatchObject({ address: { port: address.port } });
  child.stdin.end();
  await once(child, 'close');
});

test('an event for a closed channel does not reach the one that takes its descriptor', async () => {
  const successor = closing(new DatagramChannel());
  const events = [];
  successor.pipeline.addLast({ channelReadComplete: () => void events.push('successor') });
  const pair = [];
  const closer = () => ({
    channelRead(ctx, packet) {
      packet.release();
      events.push('read');
      const other = pair.find(({ channel }) => channel !== ctx.channel).channel;
      other.close();
      successor.bind(LOOPBACK);
      other.unref().setOption('ttl', 3).close();
    },
  });
  const client = await peer();
  for (let i = 0; i < 2; i++) {
    pair.push(await open({ options: { autoRead: false }, handlers: [closer()] }));
    await client.send(pair[i].address, 'x');
  }
  for (const { channel } of pair) channel.read();
  await until(() => events.length > 0);
  await nextTurn();
  expect(events).toEqual(['read']);
  expect(successor.isActive).toBe(true);
  expect(successor.getOption('ttl')).not.toBe(3);
});

test('a promise that a read resolves goes on at once, and may close the channel', async () => {
  const main = async ({ DatagramPacket }) => {
    const log = [];
    let arrived;
    const handler = {
      channelRead(ctx, packet) {
        setImmediate(() => log.push('next turn'));
        arrived(packet.release());
      },
    };
    const { open } = require('./test/support/datagrams');
    const { channel, address } = await open({ handlers: [handler] });
    channel.writeAndFlush(new DatagramPacket('x', address));
    await new Promise((resolve) => (arrived = resolve));
    channel.close();
    return [...log, 'continued'];
  };
  expect(await inChild(main)).toEqual(['continued']);
});

test('a channel keeps the process alive unless it is unreferenced', async () => {
  const main = async () => {
    const { open } = require('./test/support/datagrams');
    const [first, second] = [await open(), await open({ options: { autoRead: false } })];
    first.channel.unref().unref();
    second.channel.unref().ref();
    // Nothing but the second channel keeps the process waiting for this timer.
    await new Promise((resolve) => setTimeout(resolve, 50).unref());
    second.channel.unref();
    return 'waited';
  };
  expect(await inChild(main)).toBe('waited');
});

test('a refusal that a paused channel cannot read does not keep the thread busy', async () => {
  const main = async () => {
    const { createHook } = require('node:async_hooks');
    const { open, refusingPeer } = require('./test/support/datagrams');
    const { sleep, until } = require('./test/support/helpers');
    const { channel, errors } = await open({ connect: (await refusingPeer()).address });
    channel.setOption('autoRead', false).writeAndFlush('x');
    let callbacks = 0;
    createHook({ before: () => callbacks++ }).enable();
    await sleep(50);
    const isIdle = callbacks < 20;
    channel.read();
    await until(() => errors.length > 0);
    await require('./test/support/closing').closeAll();
    return [isIdle, ...errors.map(({ code }) => code)];
  };
  expect(await inChild(main)).toEqual([true, 'ECONNREFUSED']);
});
