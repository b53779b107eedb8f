// Options that need a network of their own to be seen acting, and sockets from systemd.
const { once } = require('node:events');
const { inChild } = require('../support/helpers');
const { startProgram, stopPrograms } = require('../support/programs');

const wrapper = (setup) => [
  ...['unshare', '--net', 'sh', '-c'],
  `ip link set lo up && ${setup} && exec "$@"`,
  'sh',
];
const isolated = (main, setup = 'true', env) =>
  inChild(main, { wrapper: wrapper(setup), env, timeout: 15_000 });

test('userTimeout ends a connection whose data goes unacknowledged', async () => {
  const result = await isolated(async ({ Bootstrap, ServerBootstrap }) => {
    const { execFileSync } = require('node:child_process');
    const server = new ServerBootstrap({ initializer: (channel) => channel.unref() });
    const listener = await server.bind({ host: '127.0.0.1', port: 0 });
    const options = { userTimeout: 600 };
    const client = await new Bootstrap({ options }).connect(listener.unref().localAddress);
    execFileSync('ip', ['link', 'set', 'lo', 'down']);
    let seen;
    client.pipeline.addLast({
      exceptionCaught: (ctx, { code }) => (seen = code),
    });
    client.writeAndFlush('anyone?');
    await client.closeFuture;
    return seen;
  });
  expect(result).toBe('ETIMEDOUT');
});

test('tcpInfo counts the segments that are sent again', async () => {
  const main = async ({ Bootstrap, ServerBootstrap }) => {
    const { execFileSync } = require('node:child_process');
    const { setTimeout: sleep } = require('node:timers/promises');
    const address = (verb) => execFileSync('ip', ['address', verb, '192.0.2.7/32', 'dev', 'lo']);
    const initializer = (channel) => void channel.unref();
    const listener = await new ServerBootstrap({ initializer }).bind({ port: 7000 });
    const localAddress = { host: '127.0.0.1', port: 0 };
    const client = await new Bootstrap().connect(
      { host: '192.0.2.7', port: 7000 },
      { localAddress },
    );
    const when = async (holds) => {
      while (!holds(client.tcpInfo())) await sleep(5);
      return client.tcpInfo();
    };
    const before = client.tcpInfo();
    // The route stays, so segments still leave, and nobody takes them.
    address('delete');
    client.writeAndFlush('anyone?');
    const during = await when(({ retransmits }) => retransmits > 0);
    address('add');
    const after = await when(({ unackedSegments }) => unackedSegments === 0);
    await Promise.all([client.close(), listener.close()]);
    return { before, during, after };
  };
  const setup = 'ip address add 192.0.2.7/32 dev lo && ip route add 192.0.2.0/24 dev lo';
  const { before, during, after } = await isolated(main, setup);
  expect([before.retransmits, during.unackedSegments]).toEqual([0, 1]);
  // The kernel has a second count, which an acknowledgement sets back to 0.
  expect(after.retransmits).toBeGreaterThanOrEqual(during.retransmits);
});

test('freeBind binds addresses that the machine lacks', async () => {
  const main = async ({ bindTcp, bindUdp }) => {
    const outcomes = [];
    for (const freeBind of [false, true]) {
      for (const bind of [bindTcp, bindUdp]) {
        for (const host of ['192.0.2.7', '2001:db8::7']) {
          const server = bind({ host, sockets: 2, options: { freeBind }, initializer() {} });
          const close = (each) => each.close().then(() => each.address.host === host);
          outcomes.push(await server.then(close, ({ message }) => message));
        }
      }
    }
    return outcomes;
  };
  const four = (outcome) => Array(4).fill(outcome);
  const refused = four(expect.stringMatching(/EADDRNOTAVAIL/));
  expect(await isolated(main)).toEqual([...refused, ...four(true)]);
  const explained = four(expect.stringMatching(/freeBind needs the native transport/));
  const env = { MILLRACE_TRANSPORT: 'portable' };
  expect(await isolated(main, 'true', env)).toEqual([...refused, ...explained]);
});

test('fastOpen sends early writes with the SYN, and a connect still means a handshake', async () => {
  const result = await isolated(async ({ Bootstrap, FileRegion, ServerBootstrap }) => {
    const file = require('node:fs').readFileSync('binding.gyp', 'utf8');
    const initializer = (channel) => {
      channel.writeAndFlush('>');
      channel.chain().respond((bytes) => bytes);
    };
    const server = new ServerBootstrap({ options: { fastOpen: true }, initializer });
    const listen = async (host) => (await server.bind({ host, port: 7000 })).unref();
    const hosts = ['127.0.0.2', '127.0.0.1'].map((address) => ({ address }));
    async function ask(host, ...parts) {
      const write = (early, part) =>
        early
          .writeAndFlush(part === file ? new FileRegion('binding.gyp') : part)
          .addListener(() => {});
      const channel = await new Bootstrap({
        options: { fastOpen: true },
        lookup: (name, options, callback) => callback(null, hosts),
        initializer: (early) => parts.forEach((part) => write(early, part)),
      }).connect({ host, port: 7000 });
      const { usedFastOpen } = channel.tcpInfo();
      channel.shutdownOutput();
      let answer = '';
      for await (const bytes of channel) {
        answer += bytes.toString();
        bytes.release();
      }
      return [answer === `>${parts.join('')}`, usedFastOpen];
    }
    await listen('127.0.0.1');
    const leaving = await listen('127.0.0.2');
    const first = await ask('127.0.0.1', 'a');
    await ask('127.0.0.2', 'a');
    await leaving.close();
    return {
      first,
      second: await ask('127.0.0.1', 'b'),
      long: await ask('127.0.0.1', 'long'.repeat(100_000)),
      fileFirst: await ask('127.0.0.1', file, 'e'),
      fileSecond: await ask('127.0.0.1', 'e', file),
      serverFirst: await ask('127.0.0.1'),
      refused: await ask('127.0.0.2', 'c').catch(({ syscall, code }) => `${syscall} ${code}`),
      nextAddress: await ask('both', 'd'),
    };
  }, 'echo 3 > /proc/sys/net/ipv4/tcp_fastopen');
  expect(result).toEqual({
    first: [true, false],
    second: [true, true],
    long: [true, true],
    fileFirst: [true, false],
    fileSecond: [true, true],
    serverFirst: [true, false],
    refused: 'connect ECONNREFUSED',
    nextAddress: [true, true],
  });
});

describe('systemd-socket-activate', () => {
  afterEach(stopPrograms);

  async function activate(args, env) {
    const probe = require('node:net').createServer().listen(0, '127.0.0.1');
    await once(probe, 'listening');
    const { port } = probe.address();
    await once(probe.close(), 'close');
    const listen = ['--listen', `127.0.0.1:${port}`];
    const program = startProgram(['systemd-socket-activate', ...listen, ...args], env);
    await program.waitFor(/Listening on/);
    return Object.assign(program, { port });
  }

  async function ask(port, text) {
    const socket = require('node:net').connect(port, '127.0.0.1').end(text);
    return Buffer.concat(await socket.toArray()).toString();
  }

  describe.each(['native', 'portable'])('on the %s transport', (transport) => {
    const node = ['--setenv', `MILLRACE_TRANSPORT=${transport}`, process.execPath];

    test('starts the example, which answers the connection that woke it', async () => {
      const program = await activate([...node, 'out/examples/systemd/main.js']);
      expect(await ask(program.port, 'hello\n')).toBe('hello\n');
      await program.waitFor(new RegExp(`echo listens on 127.0.0.1 port ${program.port}`));
      expect(await program.stop('SIGTERM')).toBe(0);
    });

    test('passes one connection, as with Accept=yes', async () => {
      const source = `new (require('millrace').Bootstrap)({
        initializer: (channel) => channel.chain().respond((bytes) => bytes),
      }).connect({ fd: 3 })`;
      const program = await activate(['--accept', ...node, '-e', source]);
      expect(await ask(program.port, 'hello')).toBe('hello');
    });

    test('passes a UDP socket with the datagram that woke it', async () => {
      const source = `require('millrace').bindUdp({
        fd: 3,
        initializer: (channel) => channel.chain().respond((packet) => packet.content),
      })`;
      const program = await activate(['--datagram', ...node, '-e', source]);
      const client = require('node:dgram').createSocket('udp4');
      client.send('hello', program.port, '127.0.0.1');
      const [answer] = await once(client, 'message');
      await once(client.close(), 'close');
      expect(String(answer)).toBe('hello');
    });
  });
});
