const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const { constants, tmpdir } = require('node:os');
const { join } = require('node:path');
const { pathToFileURL } = require('node:url');
const {
  Bootstrap,
  DatagramChannel,
  FileRegion,
  LineBasedFrameDecoder,
  StringDecoder,
} = require('millrace');
const { closing } = require('../support/closing');
const { descriptorsOf, inChild, thrownBy, until } = require('../support/helpers');
const {
  expectIdle,
  failureOf,
  listen,
  LOOPBACK,
  netConnect,
  pair,
  pattern,
  readFrom,
  SMALL_BUFFER,
} = require('../support/streams');
const { withFaults } = require('./fixtures/faults');

const faults = withFaults();

const MIB = 1024 * 1024;
const BYTES = pattern(3 * MIB + 5);

let folder;
let path;
const openFiles = () => descriptorsOf(folder);
const slowPair = (options) => pair({ options: { ...SMALL_BUFFER, ...options } });

beforeEach(() => {
  folder = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'millrace-')));
  fs.writeFileSync((path = join(folder, 'file')), BYTES);
});

afterEach(async () => {
  await until(() => openFiles() === 0, 2000);
  fs.rmSync(folder, { recursive: true });
});

test('a file leaves whole, in order with other writes, and is counted', async () => {
  const { channel, peer, listener } = await slowPair();
  const futures = [
    channel.write('<'),
    channel.write(new FileRegion(path)),
    channel.write(new FileRegion(pathToFileURL(path), { start: 7, length: 100 })),
    channel.write('|'),
    channel.write(new FileRegion(Buffer.from(path), { start: BYTES.length })),
    channel.write(new FileRegion(path, { start: BYTES.length - 3 })),
    channel.write('>'),
    channel.shutdownOutput(),
  ];
  const parts = ['<', BYTES, BYTES.subarray(7, 107), '|', BYTES.subarray(-3), '>'];
  const expected = Buffer.concat(parts.map((part) => Buffer.from(part)));
  expect((await readFrom(peer)).equals(expected)).toBe(true);
  await Promise.all(futures);
  expect(channel.pendingBytes).toBe(0);
  expect(channel.sentBytes).toBe(expected.length);
  expect(listener.stats().sentBytes).toBe(expected.length);
});

test('thousands of small writes ahead of a file keep their place', async () => {
  const { channel, peer } = await slowPair();
  for (let i = 0; i < 10_000; i++) channel.write('a');
  channel.write(new FileRegion(path, { length: 8 }));
  channel.shutdownOutput();
  const expected = Buffer.concat([Buffer.alloc(10_000, 'a'), BYTES.subarray(0, 8)]);
  expect((await readFrom(peer)).equals(expected)).toBe(true);
});

test('a region waits for its flush, and outlives the name of its file', async () => {
  const { channel, peer } = await pair();
  channel.writeAndFlush('a');
  const future = channel.write(new FileRegion(path, { length: 10 }));
  fs.rmSync(path);
  expect(await readFrom(peer, 1)).toEqual(Buffer.from('a'));
  expect(future.isDone).toBe(false);
  channel.flush();
  expect(await readFrom(peer, 10)).toEqual(BYTES.subarray(0, 10));
});

test('a slow peer makes the channel unwritable, and progress is reported', async () => {
  const { channel, peer, seen } = await slowPair();
  const progress = [];
  const future = channel.write(new FileRegion(path));
  future.addProgressListener((sent, total) => progress.push([sent, total]));
  channel.flush();
  await expectIdle();
  expect([future.isDone, channel.isWritable]).toEqual([false, false]);
  await Promise.all([readFrom(peer, BYTES.length), future]);
  expect(seen.writability).toEqual([false, true]);
  expect(progress.length).toBeGreaterThan(2);
  expect(progress.every(([sent], i) => i === 0 || sent > progress[i - 1][0])).toBe(true);
  expect(progress.at(-1)).toEqual([BYTES.length, BYTES.length]);
});

test('a file may be larger than maxPendingBytes, and start beyond 4 GiB', async () => {
  const start = 5 * 1024 * MIB;
  const fd = fs.openSync(path, 'r+');
  fs.writeSync(fd, BYTES, 0, BYTES.length, start);
  fs.closeSync(fd);
  const { channel, peer } = await pair({ options: { maxPendingBytes: 1024 } });
  channel.writeAndFlush(new FileRegion(path, { start }));
  expect((await readFrom(peer, BYTES.length)).equals(BYTES)).toBe(true);
});

test('maxPendingBytes bounds the files that are open', async () => {
  const { channel } = await pair({ options: { maxPendingBytes: 64 * 1024 } });
  const region = new FileRegion(path, { length: 1 });
  const futures = [];
  while (channel.isOpen && futures.length < 99)
    futures.push(channel.write(region).addListener(() => {}));
  expect(futures).toHaveLength(16);
  expect(futures.at(-1).cause.code).toBe('ERR_MILLRACE_TOO_MANY_PENDING_BYTES');
});

test('a FileHandle stays open, at its position, and serves several writes', async () => {
  const { channel, peer } = await pair();
  const handle = await fs.promises.open(path);
  const region = new FileRegion(handle, { start: 4, length: 4 });
  await Promise.all([channel.write(region), channel.writeAndFlush(region)]);
  expect(await readFrom(peer, 8)).toEqual(Buffer.from([1, 0, 0, 0, 1, 0, 0, 0]));
  expect((await handle.readFile()).equals(BYTES)).toBe(true);
  await handle.close();
});

test('a FileHandle that is closed early never sends the file that gets its number', async () => {
  const { channel, peer } = await slowPair();
  const handle = await fs.promises.open(path);
  const failure = failureOf(channel.writeAndFlush(new FileRegion(handle)));
  await handle.close();
  fs.writeFileSync(`${path}2`, Buffer.alloc(BYTES.length, 0xff));
  const other = fs.openSync(`${path}2`);
  const received = await readFrom(peer);
  fs.closeSync(other);
  expect((await failure).message).toMatch('it has been closed');
  expect(received.equals(BYTES.subarray(0, received.length))).toBe(true);
});

test.each([
  ['is missing', () => [`${path}.gone`], 'ENOENT', 'file.gone'],
  ['is a folder', () => [folder], 'ERR_MILLRACE_FILE_REGION', 'not a regular file'],
  ['has no size', () => ['/proc/self/status'], 'ERR_MILLRACE_FILE_REGION', 'know its size'],
  [
    'overstates its size',
    () => ['/sys/devices/system/cpu/online'],
    'ERR_MILLRACE_FILE_REGION',
    'know its size',
  ],
  [
    'is a pipe',
    () => (execFileSync('python3', ['-c', `import os; os.mkfifo('${path}.p')`]), [`${path}.p`]),
    'ERR_MILLRACE_FILE_REGION',
    'not a regular file',
  ],
  [
    'is too short',
    () => [path, { start: 1, length: BYTES.length }],
    'ERR_MILLRACE_FILE_REGION',
    `shorter than the region: ${BYTES.length} bytes, not ${BYTES.length + 1}`,
  ],
  [
    'ends before the start',
    () => [path, { start: 2 ** 40 }],
    'ERR_MILLRACE_FILE_REGION',
    'shorter',
  ],
])(
  'a file that %s fails its write at once, and the channel goes on',
  async (_, args, code, text) => {
    const { channel, peer } = await pair();
    const future = channel.write(new FileRegion(...args())).addListener(() => {});
    expect(future.cause).toMatchObject({ code, message: expect.stringContaining(text) });
    channel.writeAndFlush('no');
    expect(await readFrom(peer, 2)).toEqual(Buffer.from('no'));
  },
);

test.each(['EINVAL', 'ENOSYS'])('a file for which sendfile gives %s is copied', async (code) => {
  const main = async ({ Bootstrap, FileRegion }, path) => {
    const { once } = require('node:events');
    const server = require('node:net').createServer();
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const connecting = new Bootstrap({ options: { sendBufferSize: 8192 } }).connect({
      host: '127.0.0.1',
      port: server.address().port,
    });
    const [[peer], channel] = await Promise.all([once(server, 'connection'), connecting]);
    server.close();
    channel.write(new FileRegion(path, { start: 3, length: 200_000 }));
    channel.write('end');
    channel.shutdownOutput();
    const file = require('node:fs').readFileSync(path).subarray(3, 200_003);
    return Buffer.concat(await peer.toArray()).equals(Buffer.concat([file, Buffer.from('end')]));
  };
  const env = { ...faults, FAULT_SENDFILE: constants.errno[code] };
  expect(await inChild(main, { argument: path, env })).toBe(true);
});

test.each([
  ['is emptied', 'r', () => fs.truncateSync(path), 'ERR_MILLRACE_FILE_REGION'],
  ['is closed', 'r', (handle) => handle.close(), 'ERR_MILLRACE_FILE_REGION'],
  ['is open only for writing', 'a', () => {}, 'EBADF'],
])('a file that %s before its first byte fails only its write', async (_, flags, spoil, code) => {
  const { channel, peer } = await pair();
  const handle = await fs.promises.open(path, flags);
  channel.write('<');
  const failure = failureOf(channel.write(new FileRegion(handle)));
  await spoil(handle);
  channel.writeAndFlush('>');
  const error = await failure;
  await handle.close();
  expect([error.code, channel.isOpen]).toEqual([code, true]);
  expect(await readFrom(peer, 2)).toEqual(Buffer.from('<>'));
  expect(channel.pendingBytes).toBe(0);
});

test('a file that shrinks on its way fails the write, and nothing follows the gap', async () => {
  const { channel, peer } = await slowPair();
  const failure = failureOf(channel.write(new FileRegion(path)));
  const next = failureOf(channel.writeAndFlush('next'));
  fs.truncateSync(path, 2 * MIB);
  // The reset drops what the kernel has yet to send.
  const received = await readFrom(peer);
  expect(received.equals(BYTES.subarray(0, Math.min(received.length, 2 * MIB)))).toBe(true);
  expect((await failure).message).toMatch(`ended after ${2 * MIB} of ${BYTES.length} bytes`);
  expect(await next).toBe(await failure);
  expect(channel.isOpen).toBe(false);
});

test.each([
  ['a close', (channel) => channel.close()],
  ['an abort', (channel) => channel.abort()],
  ['a file that shrinks', () => fs.truncateSync(path, MIB)],
])('%s in the middle of a file resets the connection', async (_, end) => {
  const { channel, peer } = await slowPair();
  const failure = failureOf(channel.writeAndFlush(new FileRegion(path)));
  end(channel);
  peer.resume();
  await failure;
  // node:net may take a reset for an end, but its next write fails. After an end, that one succeeds.
  expect(await new Promise((resolve) => peer.write('?', resolve))).toBeTruthy();
});

test.each([
  ['a close', ({ channel }) => channel.close()],
  ['a peer that leaves', ({ peer }) => peer.destroy()],
  [
    'a close from a progress listener',
    ({ channel, peer }, future) => {
      future.addProgressListener(() => channel.close());
      peer.resume();
    },
  ],
])('%s fails the regions that are queued, and closes their files', async (_, end) => {
  const both = await slowPair();
  const futures = [1, 2, 3].map(() => both.channel.writeAndFlush(new FileRegion(path)));
  expect(openFiles()).toBe(3);
  end(both, futures[0]);
  await Promise.all(futures.map(failureOf));
  expect(openFiles()).toBe(0);
});

test('respond sends files in order to a peer that pipelines and half-closes', async () => {
  let most = 0;
  const { address } = await listen({
    childOptions: SMALL_BUFFER,
    initializer: (channel) =>
      channel
        .chain()
        .add(new LineBasedFrameDecoder())
        .add(new StringDecoder())
        .respond(async (line) => {
          most = Math.max(most, openFiles());
          return new FileRegion(path, { start: Number(line) * 4000, length: 4000 });
        }),
  });
  const peer = await netConnect(address);
  peer.end(Array.from({ length: 700 }, (_, i) => `${i}\n`).join(''));
  expect((await readFrom(peer)).equals(BYTES.subarray(0, 700 * 4000))).toBe(true);
  expect(most).toBeLessThan(300);
});

test('a worker that is ended while it sends leaves no file open', async () => {
  const left = await inChild(
    async (_, path) => {
      const { once } = require('node:events');
      const fs = require('node:fs');
      const server = require('node:net').createServer({ pauseOnConnect: true }, (s) => s.unref());
      await once(server.listen(0, '127.0.0.1').unref(), 'listening');
      const source = `
        const { parentPort, workerData: { path, port } } = require('node:worker_threads');
        const { Bootstrap, FileRegion } = require('millrace');
        new Bootstrap().connect({ host: '127.0.0.1', port }).then((channel) => {
          for (let i = 0; i < 20; i++) channel.writeAndFlush(new FileRegion(path));
          parentPort.postMessage('sending');
        });`;
      const workerData = { path, port: server.address().port };
      const worker = new (require('node:worker_threads').Worker)(source, {
        eval: true,
        workerData,
      });
      const isFile = (fd) => fs.existsSync(fd) && fs.readlinkSync(fd) === path;
      const count = () =>
        fs.readdirSync('/proc/self/fd').filter((fd) => isFile(`/proc/self/fd/${fd}`)).length;
      await once(worker, 'message');
      const before = count();
      await worker.terminate();
      return [before > 0, count()];
    },
    { argument: path },
  );
  expect(left).toEqual([true, 0]);
});

test('a datagram channel refuses a region', async () => {
  const channel = closing(await new Bootstrap({ channel: DatagramChannel }).bind(LOOPBACK));
  const error = await failureOf(channel.writeAndFlush(new FileRegion(path)));
  expect(error.code).toBe('ERR_MILLRACE_UNSUPPORTED_MESSAGE');
});

test('a Readable that is refused is destroyed, and the error names the remedy', async () => {
  const { channel } = await pair();
  const stream = fs.createReadStream(path);
  const error = await failureOf(channel.writeAndFlush(stream));
  expect(error.message).toMatch(/^Cannot send a ReadStream: .* Add a ChunkedWriteHandler/);
  expect(stream.destroyed).toBe(true);
  await until(() => stream.closed);
});

test('iterating gives the bytes, and closes the file also when the loop is left', async () => {
  const chunks = [];
  for await (const chunk of new FileRegion(path, { start: 3 })) chunks.push(chunk);
  expect(Buffer.concat(chunks).equals(BYTES.subarray(3))).toBe(true);
  const iterator = new FileRegion(path)[Symbol.asyncIterator]();
  await iterator.next();
  expect(openFiles()).toBe(1);
  await iterator.return();
  expect(openFiles()).toBe(0);
});

test.each([
  [[3], 'file must be a path or a FileHandle, but is 3'],
  [[''], 'file must be a path'],
  [[new URL('http://127.0.0.1/')], 'file must be a path'],
  [['f', { start: -1 }], 'option "start" must be an integer'],
  [['f', { length: 1.5 }], 'option "length" must be an integer'],
  [['f', { end: 1 }], "unknown option 'end'"],
])('new FileRegion(...%j) throws', (args, text) => {
  expect(thrownBy(() => new FileRegion(...args)).message).toMatch(text);
});
