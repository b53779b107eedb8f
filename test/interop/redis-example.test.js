// The Redis example, used by redis-cli and ioredis, and its bridge through a real redis-server.
const { once } = require('node:events');
const net = require('node:net');
const { Redis } = require('ioredis');
const { until } = require('../support/helpers');
const { startProgram, startServer, stopPrograms } = require('../support/programs');
const { run } = require('../support/tools');

const host = '127.0.0.1';
const range = (length) => Array.from({ length }, (_, index) => index);
const start = (file, ...flags) =>
  startServer([process.execPath, `out/examples/redis/${file}.js`, '--port=0', ...flags]);
const cli = (port, ...args) => ['redis-cli', '-h', host, '-p', String(port), ...args];

/** A socket that gathers what it reads in `text`. */
function connect(address) {
  const socket = Object.assign(net.connect(address).setEncoding('utf8'), { text: '' });
  return socket.on('data', (text) => (socket.text += text));
}

describe('the Redis example', () => {
  let server;
  const clients = [];

  async function clientOn(thread) {
    for (let attempt = 0; attempt < 64; attempt++) {
      const client = new Redis({ ...server.address, retryStrategy: null });
      clients.push(client);
      if ((await client.info()).includes(`thread:${thread}`)) return client;
    }
    throw new Error(`No connection reached thread ${thread}`);
  }

  beforeAll(async () => {
    server = await start('main');
  });
  afterEach(() =>
    Promise.all(
      clients.splice(0).map((client) => Promise.all([once(client, 'end'), client.quit()])),
    ),
  );
  afterAll(async () => {
    const status = await server?.stop('SIGTERM');
    await stopPrograms();
    expect([status, server.stderr]).toEqual([0, '']);
  });

  test('serves redis-cli', async () => {
    const { port } = server.address;
    expect(await run(cli(port, 'set', 'greeting', 'naïve €'))).toBe('OK\n');
    expect(await run(cli(port, 'get', 'greeting'))).toBe('naïve €\n');
    expect(await run(cli(port, '--no-raw', 'get', 'missing'))).toBe('(nil)\n');
    expect(await run(cli(port, 'get'))).toMatch(/wrong number of arguments/);
    expect(await run(cli(port, 'no\r\nsuch'))).toMatch(/unknown command 'NO {2}SUCH'/);
    const subscriber = startProgram(cli(port, 'subscribe', 'news'));
    await subscriber.waitFor(/subscribe\nnews\n1\n/);
    await run(cli(port, 'publish', 'news', 'hello'));
    await subscriber.waitFor(/message\nnews\nhello\n/);
    await subscriber.stop();
  });

  test('answers a pipeline in order, and both threads see the same keys', async () => {
    const [first, second] = [await clientOn(0), await clientOn(1)];
    const commands = range(100).flatMap((n) => [['set', 'n', n], ['ping'], ['get', 'n']]);
    const replies = range(100).flatMap((n) => ['OK', 'PONG', String(n)]);
    expect(await first.pipeline(commands).exec()).toEqual(replies.map((reply) => [null, reply]));
    expect(await second.get('n')).toBe('99');
    const bytes = Buffer.alloc(500_000, Buffer.from(range(256)));
    await second.set('bytes', bytes);
    expect(bytes.equals(await first.getBuffer('bytes'))).toBe(true);
  });

  test('publishes to both threads, once and in order', async () => {
    const publisher = await clientOn(0);
    const subscribers = [await clientOn(0), await clientOn(1)];
    const heard = [[], []];
    for (const [index, subscriber] of subscribers.entries()) {
      subscriber.on('message', (channel, text) => heard[index].push(`${channel}${text}`));
      expect(await subscriber.subscribe('a', 'b')).toBe(2);
    }
    const published = publisher.pipeline(range(500).map((n) => ['publish', 'a', n])).exec();
    // These replies share a connection with the pushes.
    const pongs = await Promise.all(range(50).map((n) => subscribers[1].ping(String(n))));
    expect(pongs).toEqual(range(50).map((n) => ['pong', String(n)]));
    // The count is of the publisher's thread alone.
    expect(await published).toEqual(range(500).map(() => [null, 1]));
    await until(() => heard.every(({ length }) => length >= 500));
    expect(await subscribers[1].unsubscribe('a')).toBe(1);
    await publisher.pipeline().publish('a', 'late').publish('b', 'last').exec();
    await until(() => heard.every((texts) => texts.includes('blast')));
    const common = range(500).map((n) => `a${n}`);
    expect(heard).toEqual([
      [...common, 'alate', 'blast'],
      [...common, 'blast'],
    ]);
  });

  test.each([
    ['a long string', '*1\r\n$1048577\r\n'],
    ['strings that are too long together', '*2\r\n$3\r\nGET\r\n$1048574\r\n'],
    ['a long array', '*1025\r\n'],
    ['a long line', `*${'0'.repeat(600)}`],
    ['a negative length', '*1\r\n$-2\r\n'],
    ['a nested array', '*1\r\n*1\r\n'],
    ['a string that overruns its length', '*1\r\n$1\r\nPING\r\n'],
    ['a command that is not strings', '*1\r\n:1\r\n'],
  ])('answers what came before %s, and closes', async (_, bytes) => {
    const socket = connect(server.address);
    const get = '*2\r\n$3\r\nGET\r\n$7\r\nmissing\r\n';
    socket.write(get + bytes + get);
    await once(socket, 'close');
    expect(socket.text).toMatch(/^\$-1\r\n-ERR Protocol error: .*\r\n$/);
  });
});

describe('the bridge', () => {
  afterEach(stopPrograms);

  async function freePort() {
    const probe = net.createServer().listen(0, host);
    await once(probe, 'listening');
    const { port } = probe.address();
    await once(probe.close(), 'close');
    return port;
  }

  async function startRedis(port) {
    const redis = startProgram(['redis-server', '--bind', host, '--port', `${port}`, '--save', '']);
    await redis.waitFor(/Ready to accept connections/);
    return redis;
  }

  test('shares a topic with no echo or duplicate, before and after Redis restarts', async () => {
    const port = await freePort();
    const redis = await startRedis(port);
    const servers = await Promise.all(range(2).map(() => start('chat', `--redis-port=${port}`)));
    const users = servers.map(({ address }) => connect(address));
    const waitForAll = (pattern) => Promise.all(servers.map((server) => server.waitFor(pattern)));
    const allHear = (line) => until(() => users.every(({ text }) => text.includes(`${line}\n`)));
    const said = [[], []];

    async function talk(round) {
      for (const [index, user] of users.entries()) {
        const lines = range(100).map((n) => `${index} ${round} € ${n}`);
        said[index].push(...lines);
        user.write(`${lines.join('\n')}\n`);
      }
      for (const lines of said) await allHear(lines.at(-1));
      // Any echo of those lines is on its way by now, so it would arrive ahead of these.
      for (const [index, user] of users.entries()) {
        said[index].push(`${index} ${round} ends`);
        user.write(`${said[index].at(-1)}\n`);
        await allHear(said[index].at(-1));
      }
    }

    await allHear('Welcome');
    await waitForAll(/Subscribed/);
    await run(cli(port, 'publish', 'room', 'not from a bridge'));
    await waitForAll(/Ignored a message/);
    await talk('before');
    await redis.stop();
    await waitForAll(/Cannot reach Redis/);
    await startRedis(port);
    await waitForAll(/Subscribed[^]*Subscribed/);
    await talk('after');

    for (const { text } of users) {
      const lines = text.split('\n');
      expect(range(2).map((n) => lines.filter((line) => line[0] === String(n)))).toEqual(said);
    }
    await Promise.all(users.map((user) => once(user.end(), 'close')));
    expect(await Promise.all(servers.map((server) => server.stop('SIGTERM')))).toEqual([0, 0]);
  });
});
