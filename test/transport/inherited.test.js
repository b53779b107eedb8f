// Each test starts a process that has sockets from 3 on, as systemd would.
const { spawn } = require('node:child_process');
const dgram = require('node:dgram');
const { once } = require('node:events');
const net = require('node:net');
const { bindTcp, ServerBootstrap } = require('millrace');
const { scratch, SERVICE } = require('../server/support');
const { root, until } = require('../support/helpers');
const { failureOf, listen, netConnect, netListen, readFrom } = require('../support/streams');
const { isNative, nativeOnly } = require('../support/transports');

/** Runs in the child, where `main` gets what this returns. */
function tools() {
  const { once } = require('node:events');
  const { fstatSync } = require('node:fs');
  const echo = (channel) => void channel.chain().respond((m) => m.content ?? m);
  const failure = (promise) => promise.then(String, ({ code, message }) => `${code}: ${message}`);
  const inode = (fd) => {
    try {
      return fstatSync(fd).ino;
    } catch {
      return undefined;
    }
  };
  /** Resolves, once the request has left, to a function that awaits the answer. */
  async function tell(protocol, { host, port, path }, text) {
    const isUdp = protocol === 'udp';
    const client = isUdp
      ? require('node:dgram').createSocket('udp4')
      : require('node:net').connect({ host, port, path });
    const answer = once(client, isUdp ? 'message' : 'data');
    answer.catch(() => {});
    await new Promise((sent) =>
      isUdp ? client.send(text, port, '127.0.0.1', sent) : client.write(text, sent),
    );
    client.unref();
    return async () => {
      client.ref();
      const [bytes] = await answer;
      client[isUdp ? 'close' : 'destroy']();
      return String(bytes);
    };
  }
  return { echo, failure, inode, tell, ask: async (...all) => (await tell(...all))() };
}

const handleOf = (socket) =>
  socket instanceof dgram.Socket
    ? socket[Object.getOwnPropertySymbols(socket).find((s) => s.description === 'state symbol')]
        .handle
    : socket._handle;

/** Resolves to what `main` returns. This process lets go of the sockets once the child has them. */
async function inherit(sockets, main, argument) {
  const source = `(${main})(require('millrace'), (${tools})(), ${JSON.stringify(argument)})
    .then((result) => console.log(JSON.stringify(result)))`;
  const stdio = ['ignore', 'pipe', 'pipe', ...sockets.map((socket) => handleOf(socket).fd)];
  const child = spawn(process.execPath, ['-e', source], { cwd: root, stdio, timeout: 20_000 });
  for (const socket of new Set(sockets)) (socket.destroy ?? socket.close).call(socket);
  const [stdout, stderr] = await Promise.all([readFrom(child.stdout), readFrom(child.stderr)]);
  expect(String(stderr)).toBe('');
  return JSON.parse(stdout);
}

async function bound(protocol, where) {
  const socket =
    protocol === 'udp'
      ? dgram.createSocket(where?.type ?? 'udp4').bind(0, where?.host ?? '127.0.0.1')
      : net.createServer().listen(where ?? { host: '127.0.0.1', port: 0 });
  await once(socket, 'listening');
  return socket;
}

test('the bootstraps serve a listener and UDP sockets, and close the descriptors', async () => {
  const udp6 = await bound('udp', { type: 'udp6', host: '::ffff:127.0.0.1' });
  const sockets = [await bound('tcp'), await bound('udp'), udp6];
  const ports = sockets.map((socket) => socket.address().port);
  const result = await inherit(sockets, async (m, { ask, echo, failure, inode }) => {
    const before = [3, 4, 5].map(inode);
    const server = new m.ServerBootstrap({ initializer: echo });
    const udp = new m.Bootstrap({ channel: m.DatagramChannel, initializer: echo });
    const all = [
      await server.bind({ fd: 3 }),
      await udp.bind({ fd: 4 }),
      await udp.bind({ fd: 5 }),
    ];
    const answers = [];
    for (const [i, { localAddress }] of all.entries()) {
      answers.push(await ask(i === 0 ? 'tcp' : 'udp', localAddress, 'hi'));
    }
    const again = await failure(server.bind({ fd: 3 }));
    const info = require('node:fs').readFileSync('/proc/self/fdinfo/3', 'utf8');
    const flags = parseInt(/flags:\s+(\d+)/.exec(info)[1], 8) & 0o2004000;
    for (const channel of all) await channel[Symbol.asyncDispose]();
    const left = before.filter((each, i) => inode(3 + i) === each);
    return { answers, again, flags, left, ports: all.map((each) => each.localAddress.port) };
  });
  const again = expect.stringMatching(/ILLEGAL_STATE: The descriptor 3 has been adopted already/);
  // Non-blocking and close-on-exec.
  expect(result).toEqual({ answers: ['hi', 'hi', 'hi'], again, flags: 0o2004000, left: [], ports });
});

test('a Unix listener keeps its name and its file, and bindTcp does not take such a socket', async () => {
  const path = scratch('socket');
  const socket = await bound('tcp', { path });
  // Node removes the name that it has bound.
  require('node:fs').renameSync(path, `${path}.kept`);
  const main = async (m, { ask, echo, failure }, path) => {
    const fs = require('node:fs');
    const refusal = await failure(m.bindTcp({ fd: 3, initializer: echo }));
    const listener = await new m.ServerBootstrap({ initializer: echo }).bind({ fd: 3 });
    fs.renameSync(`${path}.kept`, path);
    const answer = await ask('tcp', listener.localAddress, 'hi');
    await listener[Symbol.asyncDispose]();
    const other = await new m.ServerBootstrap({ initializer: echo }).bind({ fd: 4 });
    await other.close();
    // Node 20 pads the abstract name that it binds.
    return [refusal, answer, fs.existsSync(path), other.localAddress.path.replace(/\0+$/, '')];
  };
  const refusal = expect.stringMatching(/a Unix socket. Use ServerBootstrap/);
  const name = `\0millrace@${process.pid}`;
  const sockets = [socket, await bound('tcp', { path: name })];
  expect(await inherit(sockets, main, path)).toEqual([refusal, 'hi', true, name]);
});

test('a connection is adopted, and ends although another descriptor is open', async () => {
  const { address, peers } = await netListen();
  const client = await netConnect(address);
  await until(() => peers.length > 0);
  const result = inherit([peers[0], peers[0]], async (m, { echo }) => {
    const channel = await new m.Bootstrap({ initializer: echo }).connect({ fd: 3 });
    await channel.closeFuture;
    return channel.remoteAddress.port;
  });
  const { localPort } = client;
  expect(String(await readFrom(client.end('hi')))).toBe('hi');
  expect(await result).toBe(localPort);
});

test('a descriptor that does not fit is named, and stays usable', async () => {
  const sockets = [await bound('tcp'), await bound('udp')];
  sockets.push(await netConnect((await netListen()).address));
  const result = await inherit(sockets, async (m, { ask, echo, failure }) => {
    const server = new m.ServerBootstrap({ initializer: echo });
    const failing = () => Promise.reject(new Error('no'));
    const errors = await Promise.all(
      [
        server.bind({ fd: 0 }),
        server.bind({ fd: 9999 }),
        server.bind({ fd: 4 }),
        server.bind({ fd: 5 }),
        new m.Bootstrap().connect({ fd: 3 }),
        new m.Bootstrap().connect({ fd: 5 }, { localAddress: { port: 0 } }),
        m.bindUdp({ fd: 3, initializer: echo }),
        m.bindUdp({ fd: 4, initializer: failing }),
      ].map(failure),
    );
    const udp = await m.bindUdp({ fd: 4, initializer: echo });
    const answer = await ask('udp', udp.address, 'hi');
    await udp.close();
    return [...errors, answer];
  });
  const expected = [
    /^ENOTSOCK: .* fd 0/,
    /^EBADF: .* fd 9999/,
    /must be a listening stream socket, but is 4, which is a bound datagram socket/,
    /must be a listening stream socket, but is 5, which is a connected stream socket/,
    /must be a connected stream socket, but is 3, which is a listening stream socket/,
    /cannot be given a localAddress/,
    /must be a bound datagram socket/,
    /no$/,
    /^hi$/,
  ];
  expect(result).toEqual(expected.map((pattern) => expect.stringMatching(pattern)));
});

test('malformed addresses and options are refused', async () => {
  const initializer = () => {};
  const server = new ServerBootstrap({ initializer });
  await expect(server.bind({ fd: -1 })).rejects.toThrow(/fd must be an integer/);
  await expect(server.bind({ fd: '3' })).rejects.toThrow(/fd must be an integer/);
  await expect(server.bind({ fd: 3, port: 0 })).rejects.toThrow(/no host, port or path/);
  expect((await failureOf(bindTcp({ fd: 3, port: 0, initializer }))).option).toBe('fd');
  const random = bindTcp({ fd: 3, balance: 'random', initializer });
  expect((await failureOf(random)).option).toBe('balance');
});

nativeOnly("Node's sockets do not tell their descriptors");
test("one of the library's own is refused, on any thread", async () => {
  const { Worker } = require('node:worker_threads');
  const { fd } = (await listen()).listener.socket;
  const adopt = ({ ServerBootstrap }, fd) => new ServerBootstrap({ initializer() {} }).bind({ fd });
  await expect(adopt({ ServerBootstrap }, fd)).rejects.toThrow(/is serving already/);
  const source = `(${adopt})(require(${JSON.stringify(root)}), ${fd})`;
  const [error] = await once(new Worker(source, { eval: true }), 'error');
  expect(error.message).toMatch(/is serving already/);
});

test("one of Node's own is refused, such as the channel to a parent process", async () => {
  const source = `new (require('millrace').Bootstrap)().connect({ fd: 3 })
    .then((channel) => channel.close(), ({ message }) => process.send(message))`;
  const stdio = ['ignore', 'ignore', 'inherit', 'ipc'];
  const child = spawn(process.execPath, ['-e', source], { cwd: root, stdio, timeout: 20_000 });
  const closed = once(child, 'close');
  const [message] = await Promise.race([once(child, 'message'), closed]);
  expect(message).toMatch(/descriptor 3 .* is serving already/);
  await closed;
});

nativeOnly('Node closes the number that it was given');
test('a descriptor that the program closes by mistake is not closed again', async () => {
  const socket = await bound('tcp');
  const result = await inherit([socket, socket, socket], async (m, { ask, echo, inode }) => {
    const fs = require('node:fs');
    const server = new m.ServerBootstrap({ initializer: echo });
    const first = [await server.bind({ fd: 3 }), await server.bind({ fd: 4 })];
    fs.closeSync(3);
    fs.closeSync(4);
    // A file gets one number, and the library's own descriptor for the same socket gets the other.
    const file = fs.openSync('package.json');
    const last = await server.bind({ fd: 5 });
    for (const listener of first) await listener.close();
    const areOpen = [3, 4].map((fd) => inode(fd) !== undefined);
    const answer = areOpen[1] && (await ask('tcp', last.localAddress, 'hi'));
    await last.close();
    return [file, areOpen, answer];
  });
  expect(result).toEqual([3, [true, true], 'hi']);
});

nativeOnly('node:dgram has no GRO');
test('no datagram is lost because the last process left gro on', async () => {
  const socket = await bound('udp');
  const result = await inherit([socket, socket, socket], async (m) => {
    const udp = (options) => new m.Bootstrap({ channel: m.DatagramChannel, options });
    await (await udp({ gro: true }).bind({ fd: 3 })).close();
    await (await udp({ gro: false }).bind({ fd: 4 })).close();
    const channel = await udp({ maxDatagramSize: 100 }).bind({ fd: 5 });
    const client = await udp({}).connect(channel.localAddress);
    for (let i = 0; i < 3; i++) client.write(Buffer.alloc(100));
    client.flush().writeAndFlush('end');
    const sizes = [];
    for await (const packet of channel) {
      sizes.push(packet.content.readableBytes);
      packet.release();
      if (sizes.at(-1) === 3) break;
    }
    await Promise.all([client.close(), channel.close()]);
    return sizes;
  });
  expect(result).toEqual([100, 100, 100, 3]);
});

test.each(['tcp', 'udp'])('a %s server leaves its socket fit for the next', async (protocol) => {
  const socket = await bound(protocol);
  const main = async (m, { ask, echo, inode, tell }, { protocol, service, isNative }) => {
    const bind = protocol === 'udp' ? m.bindUdp : m.bindTcp;
    const before = inode(3);
    const first = await bind({
      fd: 3,
      threads: 2,
      initializer: service,
      data: { tag: 'first' },
      onWorkerError() {},
    });
    const { tag } = JSON.parse(await ask(protocol, first.address, 'who'));
    if (isNative) {
      await tell(protocol, first.address, 'exit');
      while ((await first.stats()).every(({ restarts }) => restarts === 0)) {
        await require('node:timers/promises').setTimeout(5);
      }
    }
    await first.close();
    const isClosed = inode(3) !== before;
    const answer = await tell(protocol, first.address, 'between');
    const second = await bind({ fd: 4, initializer: echo });
    const between = await answer();
    await second.close();
    return { tag, isClosed, between };
  };
  const result = await inherit([socket, socket], main, { protocol, service: SERVICE, isNative });
  expect(result).toEqual({ tag: 'first', isClosed: true, between: 'between' });
});
