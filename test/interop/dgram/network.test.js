// Multicast, broadcast and a slow link, each in a network namespace with no way out.
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { inChild } = require('../../support/helpers');

const NETWORK = `
  ip link set lo up
  ip link add name near type veth peer name far
  ip address add 10.9.0.1/24 broadcast + dev near
  ip address add fe80::1/64 dev near nodad
  ip link set near up
  ip link set far up
  until ip link show near | grep -q 'state UP' && ip -6 route show table local | grep -q 'ff00.*near'
  do sleep 0.01; done`;
const SLOW_LINK = `
  ip link set lo up
  tc qdisc add dev lo root tbf rate 8mbit burst 70kb limit 10mb`;

/** Calls `main` with a few helpers for the module. It is passed as source, as for `inChild`. */
function inNamespace(name, setup, main, wrapper = []) {
  const start = (_, { name, main }) => {
    const { once } = require('node:events');
    const sockets = [];
    const create = (type = 'udp4') => {
      sockets.unshift(require(name).createSocket({ type, reuseAddr: true }));
      return sockets[0];
    };
    const bound = async (type, port, address) => {
      const socket = create(type).bind(port, address);
      socket.heard = [];
      socket.on('message', (text, from) => socket.heard.push(`${text} from ${from.address}`));
      await once(socket, 'listening');
      return socket;
    };
    const send = (socket, ...args) =>
      new Promise((resolve) => socket.send(...args, (error) => resolve(error?.code ?? 'sent')));
    const hears = async (socket, count) => {
      while (socket.heard.length < count) await once(socket, 'message');
      return socket.heard;
    };
    const codeOf = (action) => {
      try {
        return action() ?? 'done';
      } catch ({ message }) {
        return message;
      }
    };
    return eval(main)({ create, bound, send, hears, codeOf }).finally(() =>
      Promise.all(sockets.map((socket) => socket[Symbol.asyncDispose]())),
    );
  };
  return inChild(start, {
    argument: { name, main: String(main) },
    wrapper: ['unshare', '-rn', 'sh', '-ec', `${setup}\nexec "$@"`, 'sh', ...wrapper],
    timeout: 20_000,
  });
}

describe.each(['node:dgram', 'millrace/dgram'])('%s', (name) => {
  test('broadcast has to be allowed, which may follow the send', async () => {
    const result = await inNamespace(name, NETWORK, async ({ bound, send, hears }) => {
      const [first, second] = [await bound('udp4', 5000), await bound('udp4', 5000)];
      const sender = await bound();
      const results = [await send(sender, 'refused', 5000, '10.9.0.255')];
      for (const text of 'ab') sender.send(text, 5000, '10.9.0.255');
      sender.setBroadcast(true);
      results.push(await hears(first, 2), await hears(second, 2));
      sender.setBroadcast(false);
      return [...results, await send(sender, 'refused', 5000, '10.9.0.255')];
    });
    const heard = ['a from 10.9.0.1', 'b from 10.9.0.1'];
    expect(result).toEqual(['EACCES', heard, heard, 'EACCES']);
  });

  test('a group is heard between joining and leaving, while loopback is on', async () => {
    const result = await inNamespace(name, NETWORK, async ({ bound, send, hears }) => {
      const heard = [];
      for (const [type, group, via, own] of [
        ['udp4', '239.1.1.1', '10.9.0.1', '10.9.0.1'],
        ['udp6', 'ff02::1234', '::%near', 'fe80::1%near'],
      ]) {
        const member = await bound(type, type === 'udp4' ? 5004 : 5006);
        const { port } = member.address();
        const sender = await bound(type, 0, own);
        sender.setMulticastInterface(via);
        sender.setMulticastTTL(1);
        await send(sender, 'early', port, group);
        member.addMembership(group, via);
        await Promise.all([...'abc'].map((text) => send(sender, text, port, group)));
        await hears(member, 3);
        sender.setMulticastLoopback(false);
        await send(sender, 'not looped', port, group);
        sender.setMulticastLoopback(true);
        member.dropMembership(group, via);
        await send(sender, 'late', port, group);
        await send(sender, 'end', port, own);
        heard.push(await hears(member, 4));
      }
      return heard;
    });
    const from = (address) => ['a', 'b', 'c', 'end'].map((text) => `${text} from ${address}`);
    expect(result).toEqual([from('10.9.0.1'), from('fe80::1%near')]);
  });

  test('a source-specific member hears that source alone', async () => {
    const setup = `${NETWORK}\nip address add 10.9.0.2/24 dev near`;
    const result = await inNamespace(name, setup, async ({ bound, send, hears }) => {
      const member = await bound('udp4', 5000);
      const [wanted, other] = [
        await bound('udp4', 0, '10.9.0.1'),
        await bound('udp4', 0, '10.9.0.2'),
      ];
      member.addSourceSpecificMembership('10.9.0.1', '232.1.1.1', '10.9.0.1');
      await send(other, 'other', 5000, '232.1.1.1');
      await send(wanted, 'wanted', 5000, '232.1.1.1');
      await hears(member, 1);
      member.dropSourceSpecificMembership('10.9.0.1', '232.1.1.1', '10.9.0.1');
      await send(wanted, 'late', 5000, '232.1.1.1');
      await send(other, 'end', 5000, '10.9.0.1');
      return hears(member, 2);
    });
    expect(result).toEqual(['wanted from 10.9.0.1', 'end from 10.9.0.2']);
  });

  test('joining binds a new socket, and each mistake has its code', async () => {
    const result = await inNamespace(name, NETWORK, async ({ create, codeOf }) => {
      const socket = create();
      const results = [
        ['addMembership', '239.1.1.1', '10.9.0.1'],
        ['addMembership', '239.1.1.1', '10.9.0.1'],
        ['addMembership', '239.1.1.2'],
        ['addMembership', '239.1.1.2', '10.8.0.1'],
        ['addMembership', '239.1.1.2', 'near'],
        ['addMembership', '10.9.0.1', '10.9.0.1'],
        ['dropMembership', '239.1.1.2', '10.9.0.1'],
        ['dropMembership', '239.1.1.2', '10.8.0.1'],
        ['addMembership', 'ff02::1234', '::%near'],
      ].map(([method, ...args]) => codeOf(() => socket[method](...args)));
      return [...results, socket.address().port > 0];
    });
    expect(result).toEqual([
      'done',
      'addMembership EADDRINUSE',
      'addMembership ENODEV',
      'addMembership ENODEV',
      'addMembership EINVAL',
      'addMembership EINVAL',
      'dropMembership EADDRNOTAVAIL',
      'dropMembership EADDRNOTAVAIL',
      'addMembership ENOPROTOOPT',
      true,
    ]);
  });

  test('on a slow link sends queue up and leave in order, until a close cancels them', async () => {
    const result = await inNamespace(name, SLOW_LINK, async ({ bound, send, hears }) => {
      const [server, sender] = [await bound('udp4', 5000), await bound()];
      server.setRecvBufferSize(1 << 20);
      sender.setSendBufferSize(4096);
      // Sizes that rise cannot be folded into one large send.
      const texts = Array.from({ length: 300 }, (_, i) => String(i).padEnd(700 + (i % 2) + i));
      const flood = async () => {
        const sends = texts.map((text) => send(sender, text, 5000));
        await sends[0];
        return { sends, count: sender.getSendQueueCount(), size: sender.getSendQueueSize() };
      };
      const { sends, count, size } = await flood();
      const isCounted = count > 0 && size === texts.slice(-count).join('').length;
      const results = [...new Set(await Promise.all(sends))];
      const isInOrder = (await hears(server, 300)).every((text, i) => text.startsWith(texts[i]));
      const left = [sender.getSendQueueCount(), sender.getSendQueueSize()];

      const again = await flood();
      sender.close();
      const afterClose = [...new Set(await Promise.all(again.sends))].sort();
      return { isCounted, results, isInOrder, left, afterClose };
    });
    expect(result).toEqual({
      isCounted: true,
      results: ['sent'],
      isInOrder: true,
      left: [0, 0],
      afterClose: ['ECANCELED', 'sent'],
    });
  });
});

test('the sends of one turn are one system call, even before a close, and so is their receipt', async () => {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'millrace-'));
  const log = path.join(folder, 'calls');
  const strace = ['strace', '-o', log, '-s', '0', '-e', 'trace=sendmmsg,recvmmsg,sendmsg,sendto'];
  const main = async ({ bound, hears }) => {
    const [server, sender] = [await bound('udp4', 5000), await bound()];
    for (let i = 1; i <= 40; i++) sender.send('x'.repeat(i), 5000, '127.0.0.1');
    sender.close();
    return (await hears(server, 40)).length;
  };
  try {
    expect(await inNamespace('millrace/dgram', 'ip link set lo up', main, strace)).toBe(40);
    const calls = fs.readFileSync(log, 'utf8').matchAll(/^(\w+)\(.* = (\d+)$/gm);
    expect(Array.from(calls, ([, call, count]) => `${call} ${count}`)).toEqual([
      'sendmmsg 40',
      'recvmmsg 40',
    ]);
  } finally {
    fs.rmSync(folder, { recursive: true });
  }
});
