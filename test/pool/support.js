const { EmbeddedChannel, FixedChannelPool, SimpleChannelPool } = require('millrace');
const { deferred } = require('../support/helpers');

/**
 * A pool of EmbeddedChannels: a fixed one if there is a `maxConnections`. With `manual`, each of
 * `connects` waits for its `succeed()` or `reject(error)`.
 */
function makePool({ manual = false, ...options } = {}) {
  const connects = [];
  const bootstrap = {
    connect(_address, { signal }) {
      const connect = deferred();
      const channel = new EmbeddedChannel();
      const succeed = () => connect.resolve(channel);
      connects.push({ channel, signal, succeed, reject: connect.reject });
      if (!manual) succeed();
      return connect;
    },
  };
  const Pool = 'maxConnections' in options ? FixedChannelPool : SimpleChannelPool;
  return { connects, pool: new Pool({ bootstrap, address: { path: 'unused' }, ...options }) };
}

const counts = (pool) => ({
  acquired: pool.acquiredChannelCount,
  idle: pool.idleChannelCount,
  pending: pool.pendingAcquireCount,
});

/** Resolves to the code, or else the name, of the error that `promise` rejects with. */
const failure = (promise) =>
  promise.then(
    () => 'no error',
    (error) => error.code ?? error.name,
  );

module.exports = { counts, failure, makePool };
