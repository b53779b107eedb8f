const { peer } = require('../support/datagrams');
const { until } = require('../support/helpers');
const { startServer, stopPrograms } = require('../support/programs');

const NO_COOKIE = '0'.repeat(32);
const serve = (...flags) =>
  startServer([process.execPath, 'out/examples/game/main.js', '--port', '0', ...flags]);

/** A client on `node:dgram`. `next` resolves to the next line that matches, and skips those before. */
async function clientOf({ address }) {
  const client = await peer();
  let read = 0;
  const next = (pattern) =>
    until(() => {
      const { texts } = client;
      while (read < texts.length) if (pattern.test(texts[read++])) return texts[read - 1];
    });
  return Object.assign(client, { next, say: (...lines) => client.send(address, ...lines) });
}

async function join(server, name) {
  const client = await clientOf(server);
  await client.say(`join ${name} ${NO_COOKIE}`);
  const [, cookie] = (await client.next(/^cookie/)).split(' ');
  await client.say(`join ${name} ${cookie}\n`);
  expect(await client.next(/^welcome/)).toBe(`welcome ${name}`);
  return Object.assign(client, { cookie });
}

describe('the game example', () => {
  afterEach(stopPrograms);

  test('shows every player to those of all threads, and says goodbye on SIGTERM', async () => {
    const server = await serve('--idle', '0');
    const names = ['ann', 'bob', 'cy', 'di', 'ed', 'flo'];
    const [ann, bob, ...others] = await Promise.all(names.map((name) => join(server, name)));
    await ann.say('move 1 0', 'move 1 1', 'move 9 9', `join eve ${ann.cookie}`);
    await bob.say('move -1 1');
    for (const client of [ann, bob, ...others]) {
      await client.next(/^tick.* ann=2,1\b/);
      await client.next(/^tick.* bob=0,1\b/);
    }

    const thief = await clientOf(server);
    await thief.say('move 1 1', `join eve ${ann.cookie}`);
    expect(await thief.next(/./)).toMatch(/^cookie [0-9a-f]{32}$/);

    await bob.say('quit');
    await bob.next(/^bye$/);
    expect([await server.stop('SIGTERM'), server.stderr]).toEqual([0, '']);
    for (const client of [ann, ...others]) await client.next(/^bye$/);
    expect(thief.texts).toHaveLength(1);
  });

  test('forgets a player who falls silent, although ticks still go to her', async () => {
    const server = await serve('--idle', '100', '--threads', '1');
    const ann = await join(server, 'ann');
    const bob = await join(server, 'bob');
    await until(async () => {
      await bob.say(`join bob ${bob.cookie}`);
      return bob.texts.includes('tick bob=0,0');
    });
    await ann.say(`join ann ${NO_COOKIE}`);
    await ann.next(/^cookie/);
  });
});
