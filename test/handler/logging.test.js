const { DatagramPacket, EmbeddedChannel, LoggingHandler } = require('millrace');
const { consume, pooled } = require('../support/decoding');
const { spawnNode } = require('../support/helpers');

/** The entries are kept without the channel's part. */
function logged(options) {
  const entries = [];
  const log = (entry) => entries.push(entry.replace(/\[.*?\] /, ''));
  return { entries, channel: new EmbeddedChannel(new LoggingHandler({ log, ...options })) };
}

function entryFor(message, options) {
  const { channel, entries } = logged(options);
  channel.writeInbound(message);
  channel.finishAndReleaseAll();
  return entries[2];
}

afterEach(() => jest.restoreAllMocks());

test('logs the life of a channel, and changes no message', () => {
  const { channel, entries } = logged({ format: 'simple' });
  channel.connect({ host: '::1', port: 80 });
  channel.writeInbound(pooled('in'));
  channel.writeOutbound(pooled('out'));
  channel.pipeline.fireUserEventTriggered({ kind: 'ping' });
  channel.finish();
  expect([channel.readInbound(), channel.readOutbound()].map(consume)).toEqual(['in', 'out']);
  expect(entries.join('; ')).toBe(
    'REGISTERED; ACTIVE; CONNECT: [::1]:80; READ: 2B; READ COMPLETE; WRITE: 3B; FLUSH; ' +
      "USER EVENT: { kind: 'ping' }; CLOSE; INACTIVE; UNREGISTERED",
  );
});

test('dumps the readable bytes, up to maxDumpBytes', () => {
  const message = pooled('-0123456789abcdef\n\xffxyz').skipBytes(1);
  expect(entryFor(message, { maxDumpBytes: 18, name: 'wire' }).split('\n')).toEqual([
    'wire READ: 21B',
    '00000000  30 31 32 33 34 35 36 37 38 39 61 62 63 64 65 66  |0123456789abcdef|',
    `00000010  0a ff${' '.repeat(44)}|..|`,
    '… 3 more bytes',
  ]);
});

test('shows the addresses of a datagram', () => {
  const packet = new DatagramPacket(
    Buffer.from('a'),
    { path: '/to' },
    { host: '10.0.0.1', port: 1 },
  );
  expect(entryFor(packet)).toMatch(/^READ: 10.0.0.1:1 > \/to, 1B\n00000000 {2}61/);
});

test("a peer's text cannot forge a line", () => {
  const { channel, entries } = logged();
  channel.writeInbound('a\nb\x1b');
  channel.pipeline.fireExceptionCaught(new Error('c\r\nd'));
  expect(() => channel.checkException()).toThrow('c\r\nd');
  expect(entries.at(-1)).toBe('EXCEPTION: Error: c\\u000d\\u000ad');
  expect(entries.join('')).toMatch(/^[ -~]+$/);
});

test('a log function that throws loses no message', () => {
  const warnings = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
  const { channel } = logged({ log: (entry) => entry.includes('READ:') && JSON.parse('{') });
  channel.writeInbound('kept');
  expect(channel.readInbound()).toBe('kept');
  expect(warnings).toHaveBeenCalledTimes(1);
});

test('a log function that rejects is a warning', async () => {
  // Warnings of one kind are rate-limited, so this needs a process of its own.
  const { status, stderr } = await spawnNode(({ EmbeddedChannel, LoggingHandler }) => {
    new EmbeddedChannel(new LoggingHandler({ log: () => Promise.reject(new Error('disk full')) }));
  });
  expect([status, stderr]).toEqual([0, expect.stringMatching(/could not log .*disk full/)]);
});
