// Runs around every test, and fails one that leaves a buffer or a socket behind.
const { PooledByteBufAllocator } = require('millrace');
const { openSockets, until } = require('./helpers');

const outstanding = () => ({
  buffers: PooledByteBufAllocator.DEFAULT.metrics().activeBuffers,
  sockets: openSockets(),
});

let before;

beforeEach(() => {
  before = outstanding();
});

afterEach(async () => {
  // Handlers are removed, and Node's own sockets closed, a turn or two after the close.
  const isClean = () => {
    const now = outstanding();
    return now.buffers <= before.buffers && now.sockets <= before.sockets;
  };
  await until(isClean, 2000).catch(() => expect(outstanding()).toEqual(before));
});
