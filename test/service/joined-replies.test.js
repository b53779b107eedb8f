// The small replies of one batch are copied into one buffer, which a peer must not be able to tell.
const { Unpooled } = require('millrace');
const { netConnect, readFrom } = require('../support/streams');
const { lines, serve, TCP } = require('./support');

async function exchange(fn, requests, options) {
  const { address } = await serve(TCP, (chain) => lines(chain).respond(fn, options));
  const text = requests.map((request) => `${request}\n`).join('');
  return String(await readFrom((await netConnect(address)).end(text)));
}

const FORMS = [
  (text) => text,
  (text) => Buffer.from(text),
  (text, { alloc }) => alloc.buffer().writeString(text),
  (text) => Unpooled.wrappedBuffer(Unpooled.copiedBuffer(text), Unpooled.copiedBuffer('')),
];

test.each([
  ['at once', (reply) => reply],
  ['by a promise', (reply) => Promise.resolve(reply)],
])('replies of every form and size that are given %s arrive in order', async (_, give) => {
  const textOf = (i) => `${i}${'€'.repeat((i * 37) % 200)};`;
  const numbers = Array.from({ length: 500 }, (_, i) => i);
  const fn = (i, { channel }) => give(FORMS[(i >> 4) % FORMS.length](textOf(i), channel));
  expect(await exchange(fn, numbers)).toBe(numbers.map(textOf).join(''));
});

test('a write of the program keeps its place among them', async () => {
  const fn = (line, { channel }) => (line === 'x' ? void channel.write('X') : line);
  expect(await exchange(fn, [...'abcxde'])).toBe('abcXde');
});

test('a reply that has been released fails alone', async () => {
  const fn = (line, { channel }) => {
    const reply = channel.alloc.buffer().writeString(line);
    if (line === 'x') reply.release();
    return reply;
  };
  const onError = ({ code }) => `<${code}>`;
  expect(await exchange(fn, [...'abcxde'], { onError })).toBe(
    'abc<ERR_MILLRACE_ILLEGAL_REFERENCE_COUNT>de',
  );
});
