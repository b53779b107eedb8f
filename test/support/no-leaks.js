// Runs around every test, and fails one that leaves a buffer or a socket behind.
const { LeakCheck } = require('millrace');
const { closeAll } = require('./closing');
const { openSockets, until } = require('./helpers');

let check;
let sockets;

beforeEach(() => {
  check = new LeakCheck({ maxTraces: 200 });
  sockets = openSockets();
});

afterEach(async () => {
  if (check === undefined) return; // A beforeAll failed.
  await closeAll();
  // Handlers are removed, and Node's own sockets closed, a turn or two after the close.
  await until(() => check.outstanding === 0 && openSockets() <= sockets, 2000).catch(() => {});
  check.finish();
  expect(openSockets()).toBeLessThanOrEqual(sockets);
});
