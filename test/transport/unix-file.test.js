// The file that binding a Unix socket makes, and when it goes.
const fs = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { Bootstrap, DatagramChannel, ServerBootstrap } = require('millrace');
const { descriptorsOf, inChild } = require('../support/helpers');
const { nativeOnly } = require('../support/transports');

let directory;
const at = (name) => `${directory}/${name}`;
const list = (name) => fs.readdirSync(at(name));

beforeEach(() => {
  directory = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'millrace-')));
  for (const name of ['releases/1', 'releases/2']) fs.mkdirSync(at(name), { recursive: true });
  fs.symlinkSync('releases/1', at('current'));
});
afterEach(() => fs.rmSync(directory, { recursive: true }));

const listen = ({ ServerBootstrap }, path) =>
  new ServerBootstrap({ initializer() {} }).bind({ path });
const bindDatagrams = ({ Bootstrap, DatagramChannel }, path) =>
  new Bootstrap({ channel: DatagramChannel }).bind({ path });

describe('the file of a listener', () => testFileOf(listen));

nativeOnly('node:dgram has no Unix sockets');
describe('the file of a datagram channel', () => testFileOf(bindDatagrams));

function testFileOf(bindWith) {
  const bind = (name) => bindWith({ Bootstrap, DatagramChannel, ServerBootstrap }, at(name));
  /** `main` gets the source of a function that binds the path that it is given. */
  const run = (main, options) =>
    inChild(main, {
      argument: { directory, bind: `(path) => (${bindWith})(require('millrace'), path)` },
      ...options,
    });

  test('is the one that the kernel made, where `..` follows a link', async () => {
    fs.writeFileSync(at('app.sock'), 'another');
    const channel = await bind('current/../app.sock');
    expect(list('releases')).toContain('app.sock');
    await channel.close();
    expect(list('releases')).toEqual(['1', '2']);
    expect(fs.readFileSync(at('app.sock'), 'utf8')).toBe('another');
  });

  nativeOnly('Node removes a socket file by its name, and only at a close');
  test('goes after the link that led to it has been switched', async () => {
    const old = await bind('current/app.sock');
    fs.unlinkSync(at('current'));
    fs.symlinkSync('releases/2', at('current'));
    const next = await bind('current/app.sock');
    await old.close();
    const left = [list('releases/1'), list('releases/2')];
    await next.close();
    expect(left).toEqual([[], ['app.sock']]);
  });

  nativeOnly('Node removes a socket file by its name, and only at a close');
  test('goes after its directory has been renamed, and leaves no descriptor', async () => {
    const channel = await bind('releases/1/app.sock');
    fs.renameSync(at('releases/1'), at('releases/old'));
    await channel.close();
    expect([list('releases/old'), descriptorsOf(directory)]).toEqual([[], 0]);
  });

  nativeOnly('Node removes a socket file by its name, and only at a close');
  test('goes when the process ends by itself, in whatever directory', async () => {
    const during = await run(async (_, { directory, bind }) => {
      process.chdir(`${directory}/releases/1`);
      (await eval(bind)('app.sock')).unref();
      process.chdir('..');
      return require('node:fs').readdirSync('1');
    });
    expect([during, list('releases/1')]).toEqual([['app.sock'], []]);
  });

  test('goes when its worker is terminated', async () => {
    const listings = await run(async (_, { directory, bind }) => {
      const { Worker } = require('node:worker_threads');
      const list = () => require('node:fs').readdirSync(`${directory}/current`);
      const source = `(${bind})('${directory}/current/app.sock')
        .then(() => require('node:worker_threads').parentPort.postMessage('bound'))`;
      const worker = new Worker(source, { eval: true });
      await require('node:events').once(worker, 'message');
      const during = list();
      await worker.terminate();
      return [during, list()];
    });
    expect(listings).toEqual([['app.sock'], []]);
  });

  nativeOnly('Node needs no descriptor for the directory');
  test('is not left by a bind that runs out of descriptors', async () => {
    const main = async (_, { directory, bind }) => {
      const fs = require('node:fs');
      const first = await eval(bind)(`${directory}/first.sock`);
      const held = [];
      try {
        for (;;) held.push(fs.openSync('/dev/null'));
      } catch {
        fs.closeSync(held.pop());
      }
      const code = await eval(bind)(`${directory}/current/app.sock`).catch(({ code }) => code);
      for (const fd of held) fs.closeSync(fd);
      first.close();
      return code;
    };
    const wrapper = ['sh', '-c', 'ulimit -n 128 && exec "$@"', 'sh'];
    expect([await run(main, { wrapper }), list('current')]).toEqual(['EMFILE', []]);
  });
}
