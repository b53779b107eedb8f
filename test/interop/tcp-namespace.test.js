// What needs a network that can be broken. Each test runs in a namespace of its own.
const { inChild } = require('../support/helpers');

const isolated = (main, setup = 'true') =>
  inChild(main, {
    wrapper: ['unshare', '--net', 'sh', '-c', `ip link set lo up && ${setup} && exec "$@"`, 'sh'],
  });

test('keep-alive ends a connection whose peer has vanished', async () => {
  const code = await isolated(async ({ Bootstrap, ServerBootstrap }) => {
    const server = new ServerBootstrap({ initializer: (channel) => channel.unref() });
    const listener = await server.bind({ host: '127.0.0.1', port: 0 });
    const options = { keepAlive: { initialDelay: 1000, interval: 1000, probes: 1 } };
    const client = await new Bootstrap({ options }).connect(listener.unref().localAddress);
    let failure;
    client.pipeline.addLast({ exceptionCaught: (ctx, error) => (failure = error) });
    require('node:child_process').execFileSync('ip', ['link', 'set', 'lo', 'down']);
    await client.closeFuture;
    return failure.code;
  });
  expect(code).toBe('ETIMEDOUT');
});

test('a host that drops packets times out, and one without a route is passed over', async () => {
  // 192.0.2.2 is routed to the loopback device, where nobody answers for it.
  const result = await isolated(async ({ Bootstrap, ServerBootstrap }) => {
    const server = new ServerBootstrap({ initializer: (channel) => channel.unref() });
    const { port } = (await server.bind({ host: '127.0.0.1', port: 0 })).unref().localAddress;
    const silent = await new Bootstrap({ options: { connectTimeout: 200 } })
      .connect({ host: '192.0.2.2', port })
      .catch((error) => error.code);
    const hosts = ['2001:db8::1', '198.51.100.1', '127.0.0.1'].map((address) => ({ address }));
    const lookup = (name, options, callback) => callback(null, hosts);
    const client = await new Bootstrap({ lookup }).connect({ host: 'db', port });
    return [silent, client.unref().remoteAddress.host];
  }, 'ip route add 192.0.2.2/32 dev lo table main');
  expect(result).toEqual(['ERR_MILLRACE_CONNECT_TIMEOUT', '127.0.0.1']);
});
