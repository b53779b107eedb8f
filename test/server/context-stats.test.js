const { readFileSync } = require('node:fs');
const { join } = require('node:path');
const { PROTOCOLS, scratch, served, total } = require('./support');

const initializer = join(__dirname, 'fixtures/reporting.js');

describe.each(PROTOCOLS)('$name', ({ serve, ask, requests }) => {
  test.each([
    [{}, 1],
    [{ sockets: 2 }, served(2)],
    [{ threads: 2 }, served(2)],
  ])('with %j, a module reads the stats of every socket', async (config, size) => {
    const server = await serve({ ...config, initializer });
    for (let count = 1; count < 8; count++) await ask(server.address);
    const { atSetup, now } = await ask(server.address);
    expect(atSetup.map((each) => each[requests])).toEqual(Array(size).fill(0));
    expect(now).toHaveLength(size);
    expect(total(now, requests)).toBe(8);
    expect(await server.stats()).toMatchObject(now.map((each) => ({ [requests]: each[requests] })));
    expect(now[0]).toMatchObject({ restarts: 0, cutConnections: 0, usedBytes: expect.any(Number) });
    await server.close();
  });

  test('teardown can read the last counts', async () => {
    const log = scratch('stats');
    const server = await serve({ threads: 1, initializer, data: { log } });
    await ask(server.address);
    await server.close();
    expect(JSON.parse(readFileSync(log, 'utf8'))).toMatchObject([{ [requests]: 1 }]);
  });
});
