// The chat example in Chromium, with two tabs on different threads.
/* global document */
const { closing } = require('../support/closing');
const { until } = require('../support/helpers');
const { startServer } = require('../support/programs');
const { startChromium } = require('./websocket-chromium');

const statusOf = (tab) => tab.run(() => document.getElementById('status').textContent);
const linesOf = (tab, selector = '.said') =>
  tab.run((each) => [...document.querySelectorAll(each)].map((li) => li.textContent), selector);
const threadOf = (tab) => until(async () => /thread (\d+)/.exec(await statusOf(tab))?.[1]);

async function say(tab, text) {
  await tab.run((value) => {
    document.getElementById('text').value = value;
    document.querySelector('#say button').click();
  }, text);
  await until(async () => (await linesOf(tab)).at(-1)?.endsWith(text));
}

test('two tabs chat across threads, their text stays text, and they see a graceful stop', async () => {
  const server = await startServer([process.execPath, 'out/examples/chat/main.js', '--port=0']);
  closing({ close: () => server.stop() });
  const page = (room, name) =>
    `http://127.0.0.1:${server.address.port}/?${new URLSearchParams({ room, name })}`;
  const browser = await startChromium();

  const first = await browser.openTab(page('<i>den</i>', 'Zoë'));
  const firstThread = await threadOf(first);
  const second = await browser.openTab(page('elsewhere', 'stranger'));
  await threadOf(second);
  await say(second, 'in another room');
  // The kernel picks the thread of each connection.
  let name;
  for (let attempt = 0; !name || (await threadOf(second)) === firstThread; attempt++) {
    expect(attempt).toBeLessThan(40);
    await second.go(page('<i>den</i>', (name = `<b>${attempt}</b>`)));
  }

  const markup = '<img src=x onerror="document.title=1"> & </li> 😀';
  await say(first, 'Hello');
  await until(async () => (await linesOf(second)).length === 1);
  await say(second, markup);
  await until(async () => (await linesOf(first)).length === 2);
  for (const tab of [first, second]) {
    expect(await linesOf(tab)).toEqual(['Zoë: Hello', `${name}: ${markup}`]);
    expect(await linesOf(tab, 'img, b, i')).toEqual([]);
  }
  expect(await linesOf(first, '.joined')).toContain(`${name} joined`);

  await second.go(page('elsewhere', 'stranger'));
  await threadOf(second);
  await until(async () => (await linesOf(first, '.left')).includes(`${name} left`));

  expect([await server.stop('SIGTERM'), server.stderr]).toEqual([0, '']);
  for (const tab of [first, second]) {
    await until(async () => !(await statusOf(tab)).startsWith('In '));
    expect(await statusOf(tab)).toBe('The server has stopped');
  }
});
