// What needs a process of its own: its life, its descriptors and its cluster.
const path = require('node:path');
const { inChild } = require('../../support/helpers');
const { startProgram, stopPrograms } = require('../../support/programs');
const { describeBoth, HOST, numbers, receive } = require('./support');
const { nativeOnlyFile } = require('../../support/transports');

nativeOnlyFile("On the portable transport millrace/dgram is Node's own");

/** The start of a command that inherits descriptor 100, on which the datagram `early` waits. */
function inheriting(setUp = '') {
  const script = `
import os, socket, sys
udp = socket.socket(type=socket.SOCK_DGRAM)
${setUp}
udp.bind(('127.0.0.1', 0))
udp.sendto(b'early', udp.getsockname())
os.dup2(udp.fileno(), 100)
os.execv(sys.argv[1], sys.argv[1:])`;
  return ['python3', '-c', script];
}

describeBoth(({ name, bound }) => {
  afterEach(stopPrograms);

  test('only a bound socket with a reference keeps the process alive', async () => {
    const events = await inChild(
      (_, name) => {
        const { createSocket } = require(name);
        const events = [];
        createSocket('udp4');
        createSocket('udp4').unref().bind(0, '127.0.0.1');
        const socket = createSocket('udp4').unref().ref().bind(0, '127.0.0.1');
        // This timer fires only if something else keeps the process alive.
        setTimeout(() => events.push('alive') && socket.unref(), 30).unref();
        return new Promise((resolve) => process.once('beforeExit', () => resolve(events)));
      },
      { argument: name },
    );
    expect(events).toEqual(['alive']);
  });

  test.each(['before', 'during'])('a connected socket can send %s the exit', async (when) => {
    const server = await bound();
    const heard = receive(server, 1);
    await inChild(
      (_, { name, port, when }) => {
        const socket = require(name).createSocket('udp4');
        socket.connect(port, () => {
          if (when === 'before') socket.send(when);
          else process.on('exit', () => socket.send(when));
          process.exit();
        });
      },
      { argument: { name, port: server.port, when } },
    );
    expect(await heard).toEqual([when]);
  });

  test('a listener or callback that throws costs no other message or callback', async () => {
    const thrown = await inChild(
      (_, name) => {
        const fail = (text) => {
          throw new Error(text);
        };
        const socket = require(name).createSocket('udp4', (message) => fail(`message ${message}`));
        socket.bind(0, '127.0.0.1', () => {
          for (const text of 'abc')
            socket.send(text, socket.address().port, () => fail(`sent ${text}`));
        });
        const thrown = [];
        process.on(
          'uncaughtException',
          ({ message }) => thrown.push(message) === 6 && socket.close(),
        );
        return new Promise((resolve) => socket.on('close', () => resolve(thrown.sort())));
      },
      { argument: name },
    );
    expect(thrown.join()).toBe('message a,message b,message c,sent a,sent b,sent c');
  });

  test('bind takes over an inherited descriptor, and close closes it', async () => {
    const result = await inChild(
      async (_, name) => {
        const { once } = require('node:events');
        const fs = require('node:fs');
        const { createSocket } = require(name);
        const log = [];
        try {
          createSocket('udp4').bind({ fd: fs.openSync(process.execPath) });
        } catch ({ code }) {
          log.push(code);
        }
        const socket = createSocket('udp4').bind({ fd: 100 }, () => log.push('listening'));
        log.push(socket.address().address, String((await once(socket, 'message'))[0]));
        socket.send('late', socket.address().port);
        log.push(String((await once(socket, 'message'))[0]));
        await once(socket.close(), 'close');
        return [...log, fs.existsSync('/proc/self/fd/100')];
      },
      { argument: name, wrapper: inheriting() },
    );
    expect(result).toEqual(['ERR_INVALID_FD_TYPE', 'listening', HOST, 'early', 'late', false]);
  });

  test('an inherited descriptor may have time stamps and packet info on', async () => {
    // SO_TIMESTAMP and SO_TIMESTAMPING, and then IP_PKTINFO, IP_RECVTTL and IP_RECVORIGDSTADDR.
    const setUp = `
for option in (1, 29, 1), (1, 37, 24), (0, 8, 1), (0, 12, 1), (0, 20, 1): udp.setsockopt(*option)`;
    const main = async (_, name) => {
      const socket = require(name).createSocket('udp4').bind({ fd: 100 });
      const [message] = await require('node:events').once(socket, 'message');
      socket.close();
      return String(message);
    };
    expect(await inChild(main, { argument: name, wrapper: inheriting(setUp) })).toBe('early');
  });

  test("a child's last datagram comes before its exit, at which the socket closes", async () => {
    const main = async (_, name) => {
      const { once } = require('node:events');
      const heard = [];
      const socket = require(name).createSocket('udp4', (text) => heard.push(String(text)));
      await once(socket.bind(0, '127.0.0.1'), 'listening');
      const command = `printf last > /dev/udp/127.0.0.1/${socket.address().port}`;
      const child = require('node:child_process').spawn('bash', ['-c', command]);
      child.on('exit', () => socket.close());
      // Busy until the child is a zombie, so that one turn finds both.
      while (!require('node:fs').readFileSync(`/proc/${child.pid}/stat`, 'utf8').includes(') Z'));
      await once(socket, 'close');
      return heard;
    };
    expect(await inChild(main, { argument: name })).toEqual(['last']);
  });

  test('a worker of a cluster that closes leaves what it has not emitted to the others', async () => {
    const program = startProgram([
      process.execPath,
      path.join(__dirname, 'cluster-close.js'),
      name,
    ]);
    const [line] = await program.waitFor(/.*\n/);
    expect(JSON.parse(line).join()).toBe(numbers(20).join());
    expect(await program.ended).toBe(0);
  });

  test("a cluster's workers share a port unless they are exclusive, and leave it in turn", async () => {
    const program = startProgram([process.execPath, path.join(__dirname, 'cluster.js'), name]);
    expect(await program.ended).toBe(0);
    expect(JSON.parse(program.stdout)).toEqual({
      sharedPorts: 1,
      exclusivePorts: 2,
      answeredAfterFirstLeft: 2,
      exits: [0, 0],
    });
  });

  test('a worker thread that ends in the middle of traffic gives up its port', async () => {
    const port = await inChild(
      async (_, name) => {
        const { once } = require('node:events');
        const { Worker } = require('node:worker_threads');
        const source = `
          const socket = require('${name}').createSocket('udp4', (message, { port }) => socket.send(message, port));
          socket.bind(0, '127.0.0.1', () => {
            for (let i = 0; i < 100; i++) socket.send('x', socket.address().port);
            require('node:worker_threads').parentPort.postMessage(socket.address().port);
          });`;
        const worker = new Worker(source, { eval: true });
        const [port] = await once(worker, 'message');
        await worker.terminate();
        const next = require(name).createSocket('udp4').bind(port, '127.0.0.1');
        await once(next.unref(), 'listening');
        return next.address().port - port;
      },
      { argument: name },
    );
    expect(port).toBe(0);
  });
});

test('a shared socket that another process has made blocking does not stop the thread', async () => {
  const main = async () => {
    const socket = require('millrace/dgram').createSocket('udp4').bind({ fd: 100 });
    const block = ['-c', 'import os; os.set_blocking(0, True)'];
    require('node:child_process').execFileSync('python3', block, { stdio: [100] });
    const [message] = await require('node:events').once(socket, 'message');
    await require('node:timers/promises').setImmediate();
    socket.close();
    return String(message);
  };
  expect(await inChild(main, { wrapper: inheriting() })).toBe('early');
});

test('require and import give the same module', async () => {
  const same = await inChild(async () => {
    const required = require('millrace/dgram');
    const { default: whole, ...named } = await import('millrace/dgram');
    return [
      whole === required,
      ...Object.keys(required).map((key) => named[key] === required[key]),
    ];
  });
  expect(same).toEqual([true, true, true]);
});
