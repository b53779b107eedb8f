const { execFile, spawn } = require('node:child_process');
const dgram = require('node:dgram');
const { once } = require('node:events');
const path = require('node:path');
const { promisify } = require('node:util');
const { root, until } = require('../support/helpers');
const { nativeOnly } = require('../support/transports');

const main = path.join(root, 'out/examples/statsd/main.js');
const run = (...args) => promisify(execFile)(process.execPath, [main, ...args]);

/** What a serving collector prints in the end, once it has been sent `datagrams`. */
async function collect(...datagrams) {
  const child = spawn(process.execPath, [main, '--serve', '--port', '0']);
  const closed = once(child, 'close');
  let output = '';
  child.stdout.on('data', (chunk) => (output += chunk));
  const socket = dgram.createSocket('udp4');
  try {
    const [, port] = await until(() => /port (\d+)\n/.exec(output));
    const send = promisify(socket.send.bind(socket));
    for (const datagram of datagrams) await send(datagram, Number(port), '127.0.0.1');
  } finally {
    socket.close();
    child.kill('SIGINT');
  }
  expect(await closed).toEqual([0, null]);
  return output.replace(/ +/g, ' ');
}

nativeOnly('A portable server has one socket');
test('the collector counts all that hot-shots sends, on both threads', async () => {
  const { stdout } = await run();
  expect(stdout).toMatch(/http\.requests +6400\n/);
  expect(stdout).toMatch(/│ 0 +│ [1-9].*\n│ 1 +│ [1-9]/);
  expect(stdout).toContain('The totals match');
});

test('it understands sample rates, tags, changes to gauges, and text from Windows', async () => {
  const output = await collect(
    '\ufeffhits:1|c|@0.1\r\nhits:2|c|#env:test\r\n\r\n',
    'depth:10|g\ndepth:-3|g\ndepth:+1|g',
    'größe:1.5|ms\ngröße:2.5|h\nwho:a|s\nwho:b|s\nwho:a|s',
  );
  expect(output).toContain('counter hits 12\n');
  expect(output).toContain('gauge depth 8\n');
  expect(output).toContain('timer größe count=2 mean=2 min=1.5 max=2.5\n');
  expect(output).toContain('set who 2 distinct\n10 lines, 0 rejected');
});

test('it counts malformed lines, and prints none of them', async () => {
  const bad = ['a', 'a:1', 'a:1,5|c', 'a:0x10|c', 'a:1e999|c', 'a:1|c|@0', 'a:1|x', '\x1b[2J:1|c'];
  const output = await collect(...bad, Buffer.from('a:1|c', 'utf16le'), 'good:1|c');
  expect(output).toContain('\ncounter good 1\n1 lines, 9 rejected');
});

test('it names a flag that is wrong', async () => {
  await expect(run('--port', 'eighty')).rejects.toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/"port" must be an integer .* 'eighty'/),
  });
});
