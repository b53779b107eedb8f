const { ServerBootstrap } = require('millrace');

/**
 * Gives the tests of the `describe` around it a `listen(initializer, childOptions)`, which resolves
 * to a loopback address. The listener and its connections are closed after each test.
 */
function useListeners() {
  const channels = [];
  afterEach(() => Promise.all(channels.splice(0).map((channel) => channel.close())));
  return async (initialize, childOptions) => {
    const initializer = (channel) => channels.push(channel) && initialize(channel);
    const bootstrap = new ServerBootstrap({ childOptions, initializer });
    const listener = await bootstrap.bind({ host: '127.0.0.1', port: 0 });
    channels.push(listener);
    return listener.localAddress;
  };
}

module.exports = { useListeners };
