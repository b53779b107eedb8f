const { join } = require('node:path');
const { PooledByteBufAllocator } = require('millrace');
const { until } = require('../support/helpers');
const { connect, PROTOCOLS, TCP, UDP } = require('./support');

const initializer = join(__dirname, 'fixtures/hoarding.js');
const figures = async (server) => (await server.stats()).map((s) => [s.activeBuffers, s.usedBytes]);

describe.each(PROTOCOLS)('the stats of $name', ({ serve, survey, ask }) => {
  test("have each worker's allocator figures, and none once it has ended", async () => {
    const server = await serve({ initializer, threads: 2 });
    const { length } = await survey(server.address, (await server.stats()).length);
    const expected = Array.from({ length }, (_, i) => [i + 1, 4096 * (i + 1)]);
    await until(async () => String(await figures(server)) === String(expected));
    for (const { reservedBytes } of await server.stats()) expect(reservedBytes).toBeGreaterThan(0);
    await server.close();
    for (const { reservedBytes } of await server.stats()) expect(reservedBytes).toBe(0);
  });

  test('have the figures of an allocator in the options', async () => {
    const allocator = new PooledByteBufAllocator();
    const key = serve === TCP.serve ? 'childOptions' : 'options';
    const server = await serve({ initializer, [key]: { allocator } });
    await ask(server.address);
    await until(async () => String(await figures(server)) === '1,4096');
    expect((await server.stats())[0].reservedBytes).toBe(allocator.metrics().reservedBytes);
  });
});

test("an allocator that a worker's initializer sets is counted", async () => {
  const config = { initializer, threads: 1, data: { ownAllocator: true } };
  const [udp, tcp] = [await UDP.serve(config), await TCP.serve(config)];
  await UDP.ask(udp.address);
  (await connect(tcp.address)).write('who');
  for (const server of [udp, tcp]) {
    await until(async () => String(await figures(server)) === '1,4096');
  }
});
