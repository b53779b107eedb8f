// Runs the listings of docs/mistakes.md. In each section the first listing must cause the message that
// the page quotes, and the second, which is the fix, must cause none.
const fs = require('node:fs');
const path = require('node:path');
const { root, spawnNode } = require('../support/helpers');

const words = (text) =>
  text
    .replace(/Channel \d+-\d+/g, 'Channel')
    .replace(/\s+/g, ' ')
    .trim();

const sections = fs
  .readFileSync(path.join(root, 'docs/mistakes.md'), 'utf8')
  .split(/^## /m)
  .slice(1)
  .map((text) => {
    const [mistake, message, fix] = Array.from(text.matchAll(/^```\w+\n(.*?)^```/gms), (m) => m[1]);
    return { title: text.split('\n')[0], mistake, message, fix };
  })
  // The compiler is slow, so test/interop/everyday/manual.test.js checks its message.
  .filter(({ title }) => !title.includes('compile'));

/** Serves two connections with each listing as the initializer. Each peer sends `input` and ends. */
async function serve(millrace, { listings, input, isLookUpSlow }) {
  const { once } = require('node:events');
  const { setImmediate } = require('node:timers/promises');
  const decoder = new millrace.LineBasedFrameDecoder();
  const { createHash } = require('node:crypto');
  const AsyncFunction = (async () => {}).constructor;
  for (const listing of listings) {
    const server = await millrace.bindTcp({
      host: '127.0.0.1',
      initializer(channel) {
        const lookUp = async (key) => (isLookUpSlow ? channel.closeFuture.then(() => key) : key);
        const scope = { ...millrace, channel, createHash, decoder, lookUp };
        const run = new AsyncFunction(...Object.keys(scope), listing);
        return run(...Object.values(scope)).catch((error) => console.error(String(error)));
      },
    });
    for (let i = 0; i < 2; i++) {
      const peer = require('node:net').connect(server.address.port, '127.0.0.1');
      // A server that closes with input unread resets the connection.
      await once(peer.end(input).resume(), 'close').catch(() => {});
    }
    await server.close();
  }
  for (let i = 0; i < 3; i++) {
    globalThis.gc();
    await setImmediate();
  }
}

const run = (argument) => spawnNode(serve, { argument, flags: ['--expose-gc'] });

test.each(sections)('$title', async ({ title, mistake, message }) => {
  const input = title.includes('one read') ? 'a\n' : 'abc\n';
  const { status, stderr } = await run({ listings: [mistake], input, isLookUpSlow: true });
  expect(words(stderr)).toContain(words(message));
  expect(status).toBe(title.includes('`then`') ? 1 : 0);
});

test('the fixes cause no message', async () => {
  const listings = sections.flatMap(({ fix }) => fix ?? []);
  expect(await run({ listings, input: 'abc\n' })).toMatchObject({ status: 0, stderr: '' });
});
