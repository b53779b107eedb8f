const { execFile } = require('node:child_process');
const { existsSync, mkdtempSync, readdirSync, rmSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { realClock } = require('../../dist/common/timers');
const { promisify } = require('node:util');
const { DatagramPacket } = require('millrace');
const { echo, numbers, open, pattern, sendAll } = require('../support/datagrams');
const { nextTurn, until } = require('../support/helpers');
const { nativeOnlyFile } = require('../support/transports');

nativeOnlyFile('node:dgram has no Unix sockets');

let folder;
beforeEach(() => (folder = mkdtempSync(join(tmpdir(), 'millrace-'))));
afterEach(() => rmSync(folder, { recursive: true }));

const file = (name) => ({ path: join(folder, name) });
const abstract = (name) => ({ path: `\0${folder}/${name}` });
const python = async (script, ...args) =>
  (await promisify(execFile)('python3', ['-c', `import socket, sys\n${script}`, ...args])).stdout;

describe.each([
  ['files', file],
  ['abstract names', abstract],
])('with %s', (_, named) => {
  test('requests of every size are answered', async () => {
    const options = { sendBufferSize: 200_000 };
    const server = await open({ bind: named('server'), options, handlers: [echo] });
    const client = await open({ bind: named('client'), connect: server.address, options });
    const messages = [0, 10, 10, 70_000, 390_000].map(pattern);
    await sendAll(client.channel, messages);
    const replies = await client.take(messages.length);
    expect(replies.map((bytes, i) => bytes.equals(messages[i]))).not.toContain(false);
    expect(client.received[0].sender).toEqual({ family: 'Unix', ...named('server') });
    expect(client.channel.localAddress).toEqual({ family: 'Unix', ...named('client') });
  });

  test('a name of 108 bytes is whole, and a longer one is an error', async () => {
    const path = named('é').path.padEnd(107, 'x');
    expect((await open({ bind: { path } })).address.path).toBe(path);
    await expect(open({ bind: { path: `${path}x` } })).rejects.toThrow('108 bytes long, not 109');
  });

  test('senders with like names, or none, are told apart', async () => {
    const server = await open({ bind: named('server') });
    const binds = [named('abcde'), named('abcdf'), named('abc'), undefined, named('abcd')];
    for (const [i, bind] of binds.entries()) {
      await sendAll((await open({ bind, connect: server.address })).channel, ['x', 'y']);
      await server.take(2 * i + 2);
    }
    const senders = server.received.map(({ sender }) => sender);
    expect(senders.map(({ path }) => path)).toEqual(
      binds.flatMap((bind) => Array(2).fill(bind?.path ?? '')),
    );
    // A run of datagrams costs one address.
    expect(new Set(senders).size).toBe(binds.length);
    const reply = new DatagramPacket('x', senders[6]);
    await expect(server.channel.writeAndFlush(reply)).rejects.toThrow('not bound has none');
  });
});

test('a peer in another language finds an abstract name, and gets its reply', async () => {
  const { address } = await open({ bind: abstract('server'), handlers: [echo] });
  const script = `
s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
s.bind(b'\\0\\xff\\0' + sys.argv[1].encode())
s.sendto(b'hello', '\\0' + sys.argv[1])
print(s.recv(99).decode())`;
  expect(await python(script, address.path.slice(1))).toBe('hello\n');
});

test('descriptors that come with a datagram are refused, and its bytes delivered', async () => {
  const server = await open({ bind: file('server') });
  const script = `
s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
s.sendmsg([b'gift'], [(socket.SOL_SOCKET, socket.SCM_RIGHTS, s.fileno().to_bytes(4, sys.byteorder))], 0, sys.argv[1])`;
  await python(script, server.address.path);
  // The check for leaked sockets would notice the descriptor.
  expect(String(await server.take(1))).toBe('gift');
});

test("a close removes the channel's file, and a failed bind leaves another's", async () => {
  const { channel, address } = await open({ bind: file('server') });
  await expect(open({ bind: address })).rejects.toMatchObject({
    code: 'EADDRINUSE',
    address: address.path,
  });
  expect(existsSync(address.path)).toBe(true);
  await channel.close();
  expect(readdirSync(folder)).toEqual([]);
});

test('a missing recipient fails its own datagram', async () => {
  const server = await open({ bind: file('server') });
  const packets = [
    file('missing'),
    abstract('missing'),
    { path: `${folder}/a\0b` },
    server.address,
  ];
  const outcomes = await sendAll(
    server.channel,
    packets.map((to) => new DatagramPacket('x', to)),
  );
  expect(outcomes).toEqual(['ENOENT', 'ECONNREFUSED', 'ERR_MILLRACE_INVALID_ARGUMENT', 'sent']);
});

test('a recipient that stays full is tried ever more rarely, and at once after it had room', async () => {
  const server = await open({ bind: file('server'), options: { autoRead: false } });
  const { channel } = await open({ bind: file('client') });
  const timer = jest.spyOn(realClock, 'after');
  const waits = () => timer.mock.calls.map(([milliseconds]) => milliseconds);
  try {
    while (channel.writeAndFlush(new DatagramPacket('x', server.address)).isDone);
    await until(() => waits().length >= 7);
    expect(waits().slice(0, 7)).toEqual([1, 2, 4, 8, 16, 32, 32]);
    const last = channel.writeAndFlush(new DatagramPacket('x', server.address));
    timer.mockClear();
    server.channel.read();
    await until(() => waits().includes(1));
    server.channel.setOption('autoRead', true);
    await last;
  } finally {
    timer.mockRestore();
  }
});

test.each([true, false])('a full recipient loses nothing (connected: %s)', async (isConnected) => {
  const server = await open({ bind: file('server'), options: { autoRead: false } });
  const all = numbers(700);
  let next = 0;
  const fill = (channel) => {
    while (channel.isWritable && next < all.length) {
      const recipient = isConnected ? undefined : server.address;
      channel.writeAndFlush(new DatagramPacket(all[next++], recipient));
    }
  };
  const { channel } = await open({
    bind: file('client'),
    connect: isConnected ? server.address : undefined,
    options: { writeBufferWaterMark: { low: 500, high: 1000 } },
    handlers: [{ channelWritabilityChanged: (ctx) => fill(ctx.channel) }],
  });
  fill(channel);
  await nextTurn();
  expect(channel.isWritable).toBe(false);
  server.channel.setOption('autoRead', true);
  await server.take(all.length);
  expect(server.texts).toEqual(all);
});
