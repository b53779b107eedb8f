const { inChild } = require('../support/helpers');

test('hundreds of workers end in mid-traffic with no abort', async () => {
  const main = () => require('./test/support/terminations').endWorkers(200);
  expect(await inChild(main, { timeout: 170_000 })).toEqual({ leaked: 0, errors: [] });
}, 180_000);
