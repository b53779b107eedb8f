const { writeFileSync } = require('node:fs');
const { relative } = require('node:path');
const { pathToFileURL } = require('node:url');
const { threadId } = require('node:worker_threads');
const { InvalidArgumentError, PooledByteBufAllocator } = require('millrace');
const { numbers, peer } = require('../support/datagrams');
const { inChild, openSockets } = require('../support/helpers');
const { linesOf, PROTOCOLS, scratch, served, SERVICE, TCP, total, UDP } = require('./support');
const { nativeOnly } = require('../support/transports');

describe.each(PROTOCOLS)('$name', ({ serve, survey, ask, occupy, requests }) => {
  nativeOnly('A portable server has one socket');
  test('several sockets on this thread share one port, and one setup', async () => {
    const log = scratch('log');
    const server = await serve({ sockets: 3, data: { tag: 'mine', log } });
    expect(server.address).toEqual({ family: 'IPv4', host: '127.0.0.1', port: expect.any(Number) });
    expect(await survey(server.address, 3)).toEqual(
      [0, 1, 2].map((index) => ({ index, threadId, tag: 'mine' })),
    );
    await server.close();
    expect(linesOf(log)).toEqual(['setup', 'teardown']);
  });

  nativeOnly('A portable server has one socket');
  test.each(['flow', 'random'])('each thread has a socket and a setup (%s)', async (balance) => {
    const log = scratch('log');
    const server = await serve({ threads: 2, balance, data: { tag: 'cloned', log } });
    expect(linesOf(log)).toEqual(['setup', 'setup']);
    const answers = await survey(server.address, 2);
    expect(answers.map(({ tag }) => tag)).toEqual(['cloned', 'cloned']);
    expect(new Set([threadId, ...answers.map((answer) => answer.threadId)]).size).toBe(3);

    const stats = await server.stats();
    expect(stats.map((each) => each[requests] > 0)).toEqual([true, true]);
    expect(total(stats, 'receivedBytes')).toBe(3 * total(stats, requests));
    await server.close();
    expect(linesOf(log).slice(2)).toEqual(['teardown', 'teardown']);
    expect(total(await server.stats(), requests)).toBe(total(stats, requests));
  });

  test.each([undefined, 'localhost'])('the host can be %s', async (host) => {
    const { address } = await serve({ host, sockets: 2 });
    expect(address.host).toBe(host ? '127.0.0.1' : '::');
    expect(await survey({ host: '127.0.0.1', port: address.port }, served(2))).toHaveLength(
      served(2),
    );
  });

  test.each([{}, { sockets: 2 }, { threads: 2 }])('a port in use is refused: %j', async (how) => {
    const log = scratch('log');
    const sharing = await serve({ options: { reusePort: true } });
    for (const { port } of [await occupy(), sharing.address]) {
      const before = openSockets();
      await expect(serve({ ...how, port, data: { log } })).rejects.toMatchObject({
        code: 'EADDRINUSE',
        syscall: 'bind',
        port,
        index: 0,
      });
      expect(openSockets()).toBe(before);
    }
    const count = (line) => linesOf(log).filter((each) => each === line).length;
    expect([count('setup'), count('teardown')]).toEqual(
      Array(2).fill(2 * served(how.threads ?? 1)),
    );
  });

  nativeOnly("Node 20's sockets have no reusePort");
  test('with reusePort a second server joins, and takes over', async () => {
    const options = { reusePort: true };
    const old = await serve({ options, sockets: 2, data: { tag: 'old' } });
    await serve({ options, port: old.address.port, data: { tag: 'new' } });
    await old.close();
    for (let i = 0; i < 5; i++) expect((await ask(old.address)).tag).toBe('new');
  });

  nativeOnly("Node 20's sockets have no reusePort");
  test('a lone socket does not share its port unasked', async () => {
    const { port } = (await serve()).address;
    const joining = serve({ port, options: { reusePort: true } });
    await expect(joining).rejects.toThrow(new RegExp(`^bind EADDRINUSE 127.0.0.1:${port}$`));
  });

  test.each([
    [{ thread: 2 }, 'thread'],
    [{ threads: 0 }, 'threads'],
    [{ threads: '2' }, 'threads'],
    [{ port: 65536 }, 'port'],
    [{ host: '' }, 'host'],
    [{ balance: 'even' }, 'balance'],
    [{ initializer: undefined }, 'initializer'],
    [{ threads: 2, initializer() {} }, 'initializer'],
    [{ threads: 2, sockets: 2 }, 'sockets'],
    [{ threads: 2, options: { allocator: PooledByteBufAllocator.DEFAULT } }, 'allocator'],
    [{ balance: 'random', options: { reusePort: true } }, 'balance'],
    [{ options: { noDelay: true } }, 'noDelay'],
  ])('bad options %# are refused by name', async (config, option) => {
    const code = 'ERR_MILLRACE_INVALID_OPTION';
    await expect(serve(config)).rejects.toMatchObject({ code, option });
  });

  test('a bad host is refused before any setup', async () => {
    const log = scratch('log');
    await expect(serve({ host: '127.0.0.1:80', data: { log } })).rejects.toThrow('no port');
    expect(linesOf(log)).toEqual([]);
  });
});

nativeOnly('A portable server has one socket');
test('options reach every socket, and childOptions every connection', async () => {
  const seen = [];
  const initializer = (channel) =>
    channel.pipeline.addLast({
      channelActive: (ctx) => {
        seen.push(channel.getOption('ttl'));
        if (channel.parent) ctx.writeAndFlush('{}');
      },
    });
  await UDP.serve({ sockets: 2, options: { ttl: 5 }, initializer });
  await TCP.ask((await TCP.serve({ childOptions: { ttl: 6 }, initializer })).address);
  expect(seen).toEqual([5, 5, 6]);
});

nativeOnly('A portable server has one socket');
test.each([
  ['flow', 1],
  ['random', 3],
])('with %s balance one sender reaches %d of three sockets', async (balance, reached) => {
  const server = await UDP.serve({ sockets: 3, balance });
  const client = await peer();
  await client.send(server.address, ...numbers(100));
  await client.take(100);
  const stats = await server.stats();
  expect(stats.filter(({ received }) => received > 0)).toHaveLength(reached);
  expect([total(stats, 'received'), total(stats, 'sent')]).toEqual([100, 100]);
});

describe('modules', () => {
  const initializer = `(channel, { data }) => log(data, 'initializer')`;
  const body = `
    const log = (file, line) => fs.appendFileSync(file, line + '\\n');
    let file;
    const setup = (data) => log((file = data), 'setup');
    const teardown = () => log(file, 'teardown');`;
  const commonJs = `const fs = require('node:fs'); ${body}`;

  test.each([
    [
      'a b#.cjs',
      `${commonJs} module.exports = Object.assign(${initializer}, { setup, teardown });`,
    ],
    [
      'es.mjs',
      `import fs from 'node:fs'; ${body} await 0; export { setup, teardown }; export default ${initializer};`,
    ],
    [
      'compiled.cjs',
      `${commonJs} Object.defineProperty(exports, '__esModule', { value: true });
      exports.default = ${initializer}; exports.setup = setup; exports.teardown = teardown;`,
    ],
  ])('%s loads by path and by URL, here and in a worker', async (name, source) => {
    const [file, log] = [scratch(name), scratch('log')];
    writeFileSync(file, source);
    const main = async ({ bindUdp }, { path, url, log }) => {
      for (const how of [
        { initializer: path },
        { initializer: url },
        { initializer: new URL(url), threads: 1 },
      ]) {
        await (await bindUdp({ host: '127.0.0.1', data: log, ...how })).close();
      }
    };
    const path = relative(`${__dirname}/../..`, file);
    await inChild(main, { argument: { path, url: pathToFileURL(file).href, log } });
    expect(linesOf(log)).toEqual(Array(3).fill(['setup', 'initializer', 'teardown']).flat());
  });

  test('workers start in a program that was given as text', async () => {
    const main = `async (millrace, initializer) => {
      const server = await millrace.bindUdp({ host: '127.0.0.1', threads: 1, initializer, data: {} });
      await server.close();
      return 'served';
    }`;
    const preamble = `data:text/javascript,import { createRequire } from 'node:module';
      globalThis.require = createRequire(process.cwd() + '/');`;
    const flags = ['--input-type=module', '--import', preamble];
    expect(await inChild(main, { argument: SERVICE, flags })).toBe('served');
  });
});

describe.each([
  ['socket', { sockets: 2 }],
  ['worker', { threads: 2 }],
])('a failed start says which %s and why, and leaves nothing open', (unit, how) => {
  const code = 'ERR_MILLRACE_SERVER_START';

  nativeOnly('A portable server has one socket');
  test('an initializer that throws', async () => {
    const log = scratch('log');
    await expect(UDP.serve({ ...how, data: { failingIndex: 1, log } })).rejects.toMatchObject({
      code,
      name: 'ServerStartError',
      message: `The initializer failed: no handlers (${unit} 1, of 2)`,
      index: 1,
      cause: { code: 'E_ON_PURPOSE', stack: expect.stringContaining('service.js') },
    });
    expect(linesOf(log).at(-1)).toBe('teardown');
  });

  test('a setup that rejects', async () => {
    const log = scratch('log');
    await expect(TCP.serve({ ...how, data: { brokenWhile: SERVICE, log } })).rejects.toMatchObject({
      code,
      message: expect.stringMatching(/^setup\(\) of .*service.js failed: no database/),
    });
    expect(linesOf(log)).toEqual([]);
  });

  test.each([
    [undefined, /^Loading .*module.cjs failed: Cannot find module/],
    ['exports.other = 1;', /export "default" must be a function, but is undefined/],
    ['module.exports = () => {}; module.exports.setup = 1;', /export "setup" must be a function/],
  ])('the module %j', async (source, reason) => {
    const initializer = scratch('module.cjs');
    if (source) writeFileSync(initializer, source);
    const message = expect.stringMatching(reason);
    await expect(UDP.serve({ ...how, initializer })).rejects.toMatchObject({ code, message });
  });
});

test('a worker that exits as it starts fails the start', async () => {
  await expect(UDP.serve({ threads: 1, data: { exitsInSetup: true } })).rejects.toMatchObject({
    code: 'ERR_MILLRACE_WORKER_EXIT',
    message: 'The worker thread ended with status 3 (worker 0, of 1)',
  });
});

test('data that cannot cross threads fails the start', async () => {
  await expect(UDP.serve({ threads: 2, data: { log() {} } })).rejects.toThrow('not be cloned');
});

test.each([{}, { threads: 1 }])('an error of ours keeps its class: %j', async (how) => {
  const options = { multicastInterface: 'no-such-device' };
  await expect(UDP.serve({ ...how, options })).rejects.toBeInstanceOf(InvalidArgumentError);
});
