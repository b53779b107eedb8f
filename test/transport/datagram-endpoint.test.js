const { Bootstrap, DatagramChannel, DatagramPacket } = require('millrace');
const { closing } = require('../support/closing');
const { echo, LOOPBACK, open, peer, sendAll } = require('../support/datagrams');
const { deferred, nextTurn, thrownBy } = require('../support/helpers');
const { isNative, nativeOnly } = require('../support/transports');

describe('binding', () => {
  test('with no host it serves both families, and shows IPv4 senders as IPv4', async () => {
    const answer = {
      channelRead(ctx, packet) {
        ctx.writeAndFlush(packet.reply('hello'));
        ctx.fireChannelRead(packet);
      },
    };
    const server = await open({ bind: { port: 0 }, handlers: [answer] });
    const { port } = server.address;
    expect(server.address).toEqual({ family: 'IPv6', host: '::', port });
    for (const [family, host] of Object.entries({ IPv4: '127.0.0.1', IPv6: '::1' })) {
      const client = await peer({ host });
      await client.send({ host, port }, 'hi');
      await client.take(1);
      const { sender, recipient } = server.received.at(-1);
      expect(sender.toJSON()).toEqual({ family, ...client.address });
      // node:dgram does not tell which address a datagram came to.
      expect(recipient.toJSON()).toEqual(isNative ? { family, host, port } : server.address);
    }
  });

  test('ipv6Only leaves the IPv4 port free', async () => {
    const { address } = await peer();
    const bind = { port: address.port };
    await expect(open({ bind })).rejects.toMatchObject({ code: 'EADDRINUSE' });
    const server = await open({ bind, options: { ipv6Only: true } });
    expect(server.address).toEqual({ family: 'IPv6', host: '::', port: address.port });
  });

  test("a port in use gives Node's error", async () => {
    const { address } = await peer();
    await expect(open({ bind: address })).rejects.toMatchObject({
      message: `bind EADDRINUSE 127.0.0.1:${address.port}`,
      code: 'EADDRINUSE',
      syscall: 'bind',
      address: '127.0.0.1',
      port: address.port,
    });
  });

  async function sharesPort(name) {
    const options = { [name]: true };
    const first = await open({ options });
    await expect(open({ bind: first.address })).rejects.toMatchObject({ code: 'EADDRINUSE' });
    expect((await open({ bind: first.address, options })).address).toEqual(first.address);
    expect((await open({ connect: first.address })).channel.getOption(name)).toBe(false);
  }

  test('reuseAddress shares a port, and is off by default', () => sharesPort('reuseAddress'));

  nativeOnly("Node 20's sockets have no reusePort");
  test('reusePort shares a port, and is off by default', () => sharesPort('reusePort'));

  test('a channel binds once, and sends what was flushed before', async () => {
    const server = await peer();
    const channel = closing(new DatagramChannel());
    channel.writeAndFlush(new DatagramPacket('early', server.address));
    await channel.bind(LOOPBACK);
    expect(String(await server.take(1))).toBe('early');
    await expect(channel.bind(LOOPBACK)).rejects.toThrow('bound or connected already');
  });
});

describe('the source of a datagram', () => {
  nativeOnly("node:dgram neither tells nor sets a datagram's local address");
  test.each(['0.0.0.0', '::'])(
    'on %s, replies leave from where each request came',
    async (host) => {
      const options = { autoRead: false };
      const server = await open({ bind: { host, port: 0 }, options, handlers: [echo] });
      const client = await peer();
      const hosts = ['127.0.0.2', '127.0.0.2', '127.0.0.3', '127.0.0.1', '127.0.0.1'];
      for (const each of hosts) await client.send({ host: each, port: server.address.port }, each);
      // One batch of equal sizes, so that folding has to tell the sources apart.
      server.channel.setOption('autoRead', true);
      await client.take(hosts.length);
      expect(client.texts).toEqual(hosts);
      expect(client.received.map(({ sender }) => sender.host)).toEqual(hosts);
    },
  );

  nativeOnly("node:dgram neither tells nor sets a datagram's local address");
  test('it can be chosen', async () => {
    const { channel, address } = await open({ bind: { port: 0 } });
    const server = await peer();
    const source = { host: '127.0.0.9', port: address.port };
    await channel.writeAndFlush(new DatagramPacket('x', server.address, source));
    await server.take(1);
    expect(server.received[0].sender).toEqual(source);
  });

  test("a peer is never the source, even if it has the channel's port", async () => {
    const shared = { reuseAddress: true };
    const relay = await open({ bind: { host: '0.0.0.0', port: 0 }, options: shared });
    const { port } = relay.address;
    const client = await peer({ host: '127.0.0.7', port, reuseAddr: true });
    await client.send({ host: '127.0.0.1', port }, 'x');
    await relay.take(1);
    const server = await peer();
    const passedOn = new DatagramPacket('x', server.address, relay.received[0].sender);
    await relay.channel.writeAndFlush(passedOn);
    await server.take(1);
    expect(server.received[0].sender).toEqual({ host: '127.0.0.1', port });
  });
});

describe('connecting', () => {
  test.each([
    ['nothing', undefined],
    ['one address', LOOPBACK],
    ['every address', { port: 0 }],
  ])('bound to %s, it hears one peer, and after a disconnect all', async (_, bind) => {
    const [friend, stranger] = [await peer(), await peer()];
    const client = await open({ bind, connect: friend.address });
    const { channel, address } = client;
    expect(channel.remoteAddress).toEqual({ family: 'IPv4', ...friend.address });
    await stranger.send(address, 'unheard');
    await friend.send(address, 'friend');
    await client.take(1);

    await channel.disconnect();
    expect(channel).toMatchObject({ isConnected: false, isActive: true, remoteAddress: undefined });
    expect(channel.localAddress.port).toBe(address.port);
    await stranger.send(address, 'stranger');
    await client.take(2);
    expect(client.texts).toEqual(['friend', 'stranger']);
    expect(await sendAll(channel, ['bare'])).toEqual(['ERR_MILLRACE_ILLEGAL_STATE']);

    await channel.connect(stranger.address);
    await channel.writeAndFlush('again');
    expect(String(await stranger.take(1))).toBe('again');
  });

  test('a second connect changes the peer and the source address, and keeps the port', async () => {
    const [first, second] = [await peer({ host: '::1' }), await peer()];
    const client = await open({ connect: first.address });
    const { channel, address } = client;
    await expect(channel.connect(LOOPBACK)).rejects.toThrow('port must be an integer from 1');
    expect(channel).toMatchObject({ localAddress: address, remoteAddress: first.address });

    await channel.connect(second.address);
    expect(channel.localAddress).toMatchObject({ host: '127.0.0.1', port: address.port });
    await channel.writeAndFlush('ask');
    await second.take(1);
    await second.send(second.received[0].sender, 'answer');
    expect(String(await client.take(1))).toBe('answer');
  });

  test('port 0 is no peer', async () => {
    await expect(open({ connect: LOOPBACK })).rejects.toThrow('port must be an integer from 1');
  });
});

describe('host names', () => {
  const BOTH = [
    { address: '::1', family: 6 },
    { address: '127.0.0.1', family: 4 },
  ];
  const both = (host, options, callback) => callback(null, BOTH);

  test('localhost works for binding, connecting and sending', async () => {
    const server = await open({ bind: { host: 'localhost', port: 0 } });
    const named = { host: 'localhost', port: server.address.port };
    await (await open({ connect: named })).channel.writeAndFlush('a');
    await (await open({ connect: { port: named.port } })).channel.writeAndFlush('b');
    await (await open()).channel.writeAndFlush(new DatagramPacket('c', named));
    expect(String(await server.take(3))).toBe('a,b,c');
  });

  test.each([
    ['127.0.0.1', '127.0.0.1'],
    ['::', '127.0.0.1'],
    ['::1', '::1'],
  ])('a channel on %s picks the address %s of a name', async (host, picked) => {
    const server = await peer({ host: picked });
    const { channel } = await open({ bind: { host, port: 0 }, lookup: both });
    const named = { host: 'both.test', port: server.address.port };
    await channel.writeAndFlush(new DatagramPacket('x', named));
    await server.take(1);
    await channel.connect(named);
    expect(channel.remoteAddress.host).toBe(picked);
  });

  test('datagrams share a lookup, keep their order, and fail alone', async () => {
    const answers = {};
    const lookup = jest.fn((host, options, callback) => (answers[host] = callback));
    const [server, other] = [await peer(), await peer()];
    const { channel } = await open({ lookup });
    const to = (text, host, { port } = server.address) => new DatagramPacket(text, { host, port });
    const outcomes = sendAll(channel, [
      to('0', 'slow.test'),
      to('1', '127.0.0.1'),
      to('x', 'missing.test'),
      to('x', 'empty.test'),
      to('2', 'quick.test'),
      to('other', 'slow.test', other.address),
    ]);
    answers['quick.test'](null, '127.0.0.1', 4);
    answers['missing.test'](Object.assign(new Error('no'), { code: 'EAI_AGAIN' }));
    answers['empty.test'](null, []);
    await nextTurn();
    answers['slow.test'](null, BOTH);
    expect(await outcomes).toEqual(['sent', 'sent', 'EAI_AGAIN', 'ENOTFOUND', 'sent', 'sent']);
    expect(String(await server.take(3))).toBe('0,1,2');
    expect(String(await other.take(1))).toBe('other');
    expect(lookup).toHaveBeenCalledTimes(4);
  });

  test('lookups are limited, and a close fails the writes that wait for them', async () => {
    const { channel, address } = await open({ lookup: () => {} });
    const outcomes = sendAll(
      channel,
      Array.from({ length: 1025 }, (_, i) => {
        const content = channel.alloc.buffer(1);
        return new DatagramPacket(content, { host: `n${i}.test`, port: address.port });
      }),
    );
    await channel.close();
    expect((await outcomes).slice(1023)).toEqual([
      'ERR_MILLRACE_CLOSED_CHANNEL',
      'ERR_MILLRACE_ILLEGAL_STATE',
    ]);
  });

  test('an abort during the lookup leaves no socket', async () => {
    const asked = deferred();
    const lookup = (host, options, callback) => asked.resolve(callback);
    const controller = new AbortController();
    const connecting = new Bootstrap({ channel: DatagramChannel, lookup }).connect(
      { host: 'slow.test', port: (await peer()).address.port },
      { signal: controller.signal },
    );
    const answer = await asked;
    controller.abort();
    await expect(connecting).rejects.toMatchObject({ name: 'AbortError' });
    answer(null, BOTH);
    await nextTurn();
  });
});

describe('options', () => {
  describe.each(['127.0.0.1', '::1'])('on %s', (host) => {
    async function setsTwice(name, before, after) {
      const { channel } = await open({ bind: { host, port: 0 }, options: { [name]: before } });
      expect(channel.getOption(name)).toBe(before);
      expect(channel.setOption(name, after).getOption(name)).toBe(after);
    }

    test.each([
      ['ttl', 7, 200],
      ['broadcast', true, false],
      ['multicastTtl', 0, 9],
      ['multicastLoopback', false, true],
    ])('%s reaches the kernel before and after binding', setsTwice);

    nativeOnly('node:dgram does not have these');
    test.each([
      ['tos', 0x10, 0xb8],
      ['gso', false, true],
      ['gro', false, true],
    ])('%s reaches the kernel before and after binding', setsTwice);
  });

  test('buffer sizes are read back as the kernel has them', async () => {
    const size = 2 ** 31 - 1;
    const { channel } = await open({ options: { recvBufferSize: size, sendBufferSize: 10000 } });
    const { socket } = await peer({ recvBufferSize: size });
    expect(channel.getOption('recvBufferSize')).toBe(socket.getRecvBufferSize());
    expect(channel.getOption('sendBufferSize')).toBe(20000);
  });

  test.each([{ noDelay: true }, { ttl: 0 }, { gro: 'yes' }, { maxDatagramSize: 0 }])(
    '%j is refused at once',
    (options) => {
      expect(thrownBy(() => new Bootstrap({ channel: DatagramChannel, options }))).toMatchObject({
        code: 'ERR_MILLRACE_INVALID_OPTION',
        option: Object.keys(options)[0],
      });
    },
  );

  test('one that needs an unbound socket is refused later', async () => {
    const { channel } = await open();
    expect(() => channel.setOption('reusePort', true)).toThrow('only before binding');
  });

  test('mistakes with groups name their cause', async () => {
    const { channel } = await open();
    const group = '239.1.2.3';
    await expect(channel.joinGroup('group.test')).rejects.toThrow('group must be an IP address');
    await expect(channel.joinGroup(group, { interface: 'none0' })).rejects.toThrow("'none0'");
    await expect(channel.joinGroup(group, { iface: 'lo' })).rejects.toThrow("option 'iface'");
    await expect(closing(new DatagramChannel()).joinGroup(group)).rejects.toThrow('not bound');
  });
});
