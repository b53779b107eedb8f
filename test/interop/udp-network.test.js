// What needs more than loopback. Each test runs in a network namespace of its own, which has no
// way out: its only links are the two ends of one cable.
const { inChild } = require('../support/helpers');
const { withFaults } = require('../transport/fixtures/faults');

const faults = withFaults();

const LAYOUT = `
  ip link set lo up
  ip link add near type veth peer name far
  for link in near far; do ip link set $link addrgenmode none up; done
  ip address add 10.9.0.1/24 broadcast + dev near
  ip address add 10.9.0.2/24 broadcast + dev near
  ip address add fe80::1/64 dev near nodad
  ip address add fe80::2/64 dev far nodad
  ip address add fd00::1/64 dev near nodad
  until ip -6 route show table local | grep -q 'ff00::/8 dev near' &&
    ip -6 route show table local | grep -q 'ff00::/8 dev far'; do sleep 0.02; done`;

/** Runs `main(tools, argument)` there, after the shell commands in `setUp`. */
function isolated(main, argument, setUp = '', env = {}) {
  const source = `async (millrace, argument) => {
    const tools = { ...millrace, ...require('./test/support/datagrams') };
    const result = await (${main})(tools, argument);
    await require('./test/support/closing').closeAll();
    return result;
  }`;
  const wrapper = ['unshare', '-rn', 'sh', '-ec', `${LAYOUT}\n${setUp}\nexec "$@"`, 'sh'];
  return inChild(source, { argument, wrapper, env });
}

test.each(['0.0.0.0', '::'])('on %s a broadcast is answered from a real address', async (host) => {
  const main = async ({ DatagramPacket, echo, open, peer, sendAll }, host) => {
    const everyone = { host: '10.9.0.255', port: 5000 };
    await open({ bind: { host, port: 5000 }, handlers: [echo] });
    const client = await peer({ host: '10.9.0.2' });
    client.socket.setBroadcast(true);
    await client.send(everyone, 'hello');
    await client.take(1);

    const listener = await peer({ host: '0.0.0.0', port: 5001 });
    const { channel } = await open({ bind: { host, port: 0 } });
    const run = () =>
      ['a', 'b'].map((text) => new DatagramPacket(text, { ...everyone, port: 5001 }));
    const refused = await sendAll(channel, run());
    await sendAll(channel.setOption('broadcast', true), run());
    return { from: client.received[0].sender, refused, heard: String(await listener.take(2)) };
  };
  expect(await isolated(main, host)).toEqual({
    from: { host: '10.9.0.1', port: 5000 },
    refused: ['EACCES', 'EACCES'],
    heard: 'a,b',
  });
});

describe('multicast', () => {
  test.each([
    ['0.0.0.0', '239.1.2.3', { interface: 'near' }, '10.9.0.1'],
    ['::', '239.1.2.3', { interface: '10.9.0.2' }, '10.9.0.1'],
    ['::', 'ff05::123', { interface: 'fd00::1' }, 'fd00::1'],
    ['::', 'ff02::123%near', {}, 'fe80::1%near'],
    ['::', 'ff02::123%far', {}, 'fe80::2%far'],
  ])('on %s, %s is heard from the join %j until the leave', async (host, group, how, own) => {
    const main = async ({ open, peer }, [host, group, how, own]) => {
      const answer = {
        channelRead(ctx, packet) {
          ctx.writeAndFlush(packet.reply('here'));
          ctx.fireChannelRead(packet);
        },
      };
      const server = await open({ bind: { host, port: 5000 }, handlers: [answer] });
      const client = await peer({ host: own });
      const zone = group.split('%')[1] ?? 'near';
      client.socket.setMulticastInterface(own.includes(':') ? `::%${zone}` : own);
      const to = { host: group, port: 5000 };
      await client.send(to, 'before');
      await server.channel.joinGroup(group, how);
      await client.send(to, 'member');
      await client.take(1);
      await server.channel.leaveGroup(group, how);
      await client.send(to, 'after');
      await client.send({ host: own, port: 5000 }, 'direct');
      await server.take(2);
      return {
        heard: server.texts,
        recipient: server.received[0].recipient.host,
        answeredFrom: client.received[0].sender.host,
        again: await server.channel.leaveGroup(group, how).catch(({ code }) => code),
      };
    };
    expect(await isolated(main, [host, group, how, own])).toEqual({
      heard: ['member', 'direct'],
      recipient: group,
      answeredFrom: own,
      again: 'EADDRNOTAVAIL',
    });
  });

  test('where interfaces cannot be listed, an IPv4 address or a name still serves', async () => {
    const main = async ({ open, peer }) => {
      const { once } = require('node:events');
      const client = await peer({ host: '10.9.0.2' });
      const server = await open({ bind: { port: 5000 } });
      const join = (group, how) => server.channel.joinGroup(group, how);
      await join('239.1.2.3', { interface: '10.9.0.1' });
      await join('232.1.2.3', { interface: '10.9.0.1', source: '10.9.0.2' });
      await join('239.1.2.4', { interface: 'near' });
      for (const host of ['239.1.2.3', '232.1.2.3', '239.1.2.4']) {
        await client.send({ host, port: 5000 }, host);
      }
      const socket = require('millrace/dgram').createSocket('udp4');
      await once(socket.bind(5001), 'listening');
      socket.addMembership('239.1.2.5', '10.9.0.1');
      client.send({ host: '239.1.2.5', port: 5001 }, '239.1.2.5');
      const [last] = await once(socket, 'message');
      socket.close();
      const refusal = (group, name) => join(group, { interface: name }).catch((e) => e.message);
      return {
        heard: String([...(await server.take(3)), last]),
        unknown: await refusal('239.1.2.6', '10.8.0.1'),
        unlisted: await refusal('ff05::123', 'fd00::1'),
      };
    };
    expect(await isolated(main, undefined, '', { ...faults, FAULT_NO_LIST: 1 })).toEqual({
      heard: '239.1.2.3,232.1.2.3,239.1.2.4,239.1.2.5',
      unknown: expect.stringMatching(/one that this machine has.*10\.8\.0\.1/),
      unlisted: expect.stringMatching(/cannot list the interfaces.*fd00::1. Give its name/),
    });
  });

  test('a link that has no carrier yet can be joined by its address', async () => {
    const main = async ({ open }) => {
      const { channel } = await open({ bind: { port: 5000 } });
      await channel.joinGroup('239.1.2.3', { interface: '10.7.0.1' });
      return String(require('node:child_process').execSync('ip maddress show dev idle'));
    };
    const setUp = `
      ip link add idle type veth peer name unplugged
      ip address add 10.7.0.1/24 dev idle`;
    expect(await isolated(main, undefined, setUp)).toContain('239.1.2.3');
  });

  test('a join for one source hears no other', async () => {
    const main = async ({ open, peer }) => {
      const server = await open({ bind: { port: 5000 } });
      await server.channel.joinGroup('232.1.2.3', { interface: 'near', source: '10.9.0.2' });
      for (const host of ['10.9.0.1', '10.9.0.2']) {
        await (await peer({ host })).send({ host: '232.1.2.3', port: 5000 }, host);
      }
      return String(await server.take(1));
    };
    expect(await isolated(main)).toBe('10.9.0.2');
  });

  test.each([
    ['239.1.2.3', 'near', '10.9.0.1'],
    ['239.1.2.3', '10.9.0.2', '10.9.0.2'],
    ['ff05::123', 'near', 'fd00::1'],
  ])('a run to %s leaves by %s, and is looped back if wanted', async (group, by, from) => {
    const main = async ({ DatagramPacket, open, peer, sendAll }, [group, by]) => {
      const isIPv6 = group.includes(':');
      const member = await peer({ host: isIPv6 ? '::' : '0.0.0.0' });
      member.socket.addMembership(group, isIPv6 ? '::%near' : '10.9.0.1');
      const options = { multicastInterface: by, multicastLoopback: false };
      const { channel } = await open({ bind: { port: 0 }, options });
      const to = (text) => new DatagramPacket(text, { host: group, port: member.address.port });
      await channel.writeAndFlush(to('unheard'));
      await sendAll(channel.setOption('multicastLoopback', true), ['a', 'b', 'c'].map(to));
      return [String(await member.take(3)), member.received[0].sender.host];
    };
    expect(await isolated(main, [group, by])).toEqual(['a,b,c', from]);
  });
});

test.each(['127.0.0.1', '::1'])(
  'on %s, a run above the MTU arrives, and GSO stays',
  async (host) => {
    const main = async ({ open, pattern, peer, sendAll }, host) => {
      const server = await peer({ host });
      const { channel } = await open({ connect: server.address });
      const messages = [3000, 3000, 3000, 1500, 1500, 1000, 1000].map(pattern);
      const outcomes = new Set(await sendAll(channel, messages));
      require('node:assert').deepStrictEqual(await server.take(messages.length), messages);
      return [...outcomes, channel.getOption('gso')];
    };
    expect(await isolated(main, host, 'ip link set lo mtu 1500')).toEqual(['sent', true]);
  },
);

test.each([
  ['2001:db8::', '64', '::1', '2001:db9::1'],
  ['192.0.2.', '24', '127.0.0.1', '198.51.100.1'],
])(
  'each address of a local prefix %s/%s answers, and no other can be the source',
  async (...row) => {
    const main = async (
      { DatagramPacket, echo, open, peer, sendAll },
      [prefix, , own, foreign],
    ) => {
      const server = await open({ bind: { port: 5000 }, handlers: [echo] });
      const client = await peer({ host: own });
      const ask = (last) => client.send({ host: prefix + last, port: 5000 }, 'a', 'b');
      await Promise.all([7, 8].map(ask));
      await require('./test/support/helpers').until(() => client.received[3] ?? server.errors[0]);
      const forged = new DatagramPacket('c', client.address, { host: foreign, port: 5000 });
      const [outcome] = await sendAll(server.channel, [forged]);
      const from = client.received.map(({ sender }) => sender.host);
      return { from, isForged: outcome === 'sent', gso: server.channel.getOption('gso') };
    };
    const [prefix, length] = row;
    expect(await isolated(main, row, `ip route add local ${prefix}0/${length} dev lo`)).toEqual({
      from: [7, 7, 8, 8].map((last) => prefix + last),
      isForged: false,
      gso: true,
    });
  },
);

test('a link-local address keeps its scope both ways, and no other has one', async () => {
  const main = async ({ open, peer }) => {
    const describe = {
      channelRead(ctx, packet) {
        ctx.writeAndFlush(packet.reply(`${packet.sender.host} to ${packet.recipient.host}`));
        packet.release();
      },
    };
    await open({ bind: { port: 5000 }, handlers: [describe] });
    const answers = [];
    for (const [from, to] of [
      ['fe80::2%far', 'fe80::1%far'],
      ['fd00::1', 'fd00::1'],
    ]) {
      const client = await peer({ host: from });
      await client.send({ host: to, port: 5000 }, '?');
      answers.push(String(await client.take(1)));
    }
    const ours = await open({ connect: { host: 'fe80::2%near', port: 5000 } });
    await ours.channel.writeAndFlush('?');
    return [...answers, String(await ours.take(1)), ours.address.host];
  };
  expect(await isolated(main)).toEqual([
    'fe80::2%near to fe80::1%near',
    'fd00::1 to fd00::1',
    'fe80::1%far to fe80::2%far',
    'fe80::1%near',
  ]);
});

test.each(['reusePort', 'reuseAddress'])("with %s, port 0 is never a stranger's", async (name) => {
  const main = async ({ bindUdp, open }, name) => {
    const options = { [name]: true };
    await open({ bind: { host: '127.0.0.1', port: 5000 }, options });
    const attempts = [open({ options }), bindUdp({ sockets: 2, options, initializer() {} })];
    return Promise.all(attempts.map((attempt) => attempt.catch(({ code }) => code)));
  };
  const onePort = 'echo 5000 5000 > /proc/sys/net/ipv4/ip_local_port_range';
  expect(await isolated(main, name, onePort)).toEqual(['EADDRINUSE', 'EADDRINUSE']);
});
