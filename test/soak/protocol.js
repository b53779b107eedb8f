// What the soak's two processes agree on.
const { readdirSync } = require('node:fs');
const { PooledByteBufAllocator, transportInfo } = require('millrace');

/** The first byte of a datagram or of a connection tells the handler how to behave. */
const Order = { ECHO: 1, ECHO_LATER: 2, THROW: 3, REJECT: 4 };
const MAX_DATAGRAM = 1400;
const IS_NATIVE = transportInfo().name === 'native';
const TLS_ENGINES = IS_NATIVE ? ['native', 'node'] : ['node'];

/** What must be the same after the soak as before it. */
function holdings(...allocators) {
  const all = [PooledByteBufAllocator.DEFAULT, ...allocators];
  return {
    buffers: all.reduce((sum, alloc) => sum + alloc.metrics().activeBuffers, 0),
    descriptors: readdirSync('/proc/self/fd').length,
  };
}

function residentBytes() {
  globalThis.gc();
  return process.memoryUsage.rss();
}

/** A seeded source of integers below `limit`. */
function seeded(seed) {
  let state = seed;
  return (limit) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * limit);
  };
}

module.exports = { holdings, IS_NATIVE, MAX_DATAGRAM, Order, residentBytes, seeded, TLS_ENGINES };
