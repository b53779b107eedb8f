const { once } = require('node:events');
const net = require('node:net');
const { Bootstrap, HAProxyMessage, HAProxyMessageEncoder, HAProxyTLVType } = require('millrace');
const { RpcClient } = require('../../out/examples/rpc/client');
const { clientCodec } = require('../../out/examples/rpc/protocol');
const { encode, TCP4 } = require('../codec/haproxy/support');
const { consume } = require('../support/decoding');
const { deferred, until } = require('../support/helpers');
const { startProgram, startServer, stopPrograms } = require('../support/programs');

const host = '127.0.0.1';

/** HAProxy cannot be asked to pick its own port. */
async function freeAddress() {
  const server = net.createServer().listen(0, host);
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return { host, port };
}

async function isListening(address) {
  const channel = await new Bootstrap().connect(address).catch(() => undefined);
  return channel?.close().then(() => true);
}

/** `portVariable` is where the configuration takes its port from. */
async function startHAProxy(config, portVariable, variables) {
  const address = await freeAddress();
  const env = { PATH: `${process.env.PATH}:/usr/sbin`, [portVariable]: address.port, ...variables };
  const haproxy = startProgram(['haproxy', '-db', '-f', config], env);
  await until(() => haproxy.checkRunning() ?? isListening(address));
  return address;
}

describe('two RPC servers behind HAProxy', () => {
  let servers;
  let address;

  beforeEach(async () => {
    const command = [process.execPath, 'out/examples/rpc/server.js', '--proxy', '--port', '0'];
    servers = await Promise.all(
      ['a', 'b'].map((name) => startServer([...command, '--name', name])),
    );
    const [RPC_PORT_A, RPC_PORT_B] = servers.map((server) => server.address.port);
    address = await startHAProxy('examples/rpc/haproxy.cfg', 'RPC_PORT', {
      RPC_PORT_A,
      RPC_PORT_B,
    });
  });
  afterEach(stopPrograms);

  test("see the client's address, by version 1 and by version 2", async () => {
    const versions = {};
    for (let i = 0; i < 4; i++) {
      const response = deferred();
      const receiver = { channelRead: (_ctx, { body }) => response.resolve(JSON.parse(body)) };
      const initializer = ({ pipeline }) => pipeline.addLast(...clientCodec(), receiver);
      // Not the address that HAProxy's own connections come from.
      const localAddress = { host: '127.0.0.7', port: 0 };
      const channel = await new Bootstrap({ initializer }).connect(address, { localAddress });
      channel.writeAndFlush({ id: 1, method: 'whoami', body: Buffer.alloc(0) });
      const caller = await response;
      expect(caller).toMatchObject({ host: '127.0.0.7', port: channel.localAddress.port });
      versions[caller.server] = caller.proxyVersion;
      await channel.close();
    }
    expect(versions).toEqual({ a: 1, b: 2 });
    expect(servers.map(({ stderr }) => stderr)).toEqual(['', '']);
  });

  test('go on serving a pooled client when one is killed', async () => {
    const client = new RpcClient(address, 4);
    const ask = async () => JSON.parse(await client.call('whoami', '', 4)).server;
    const burst = async () => new Set(await Promise.all(Array.from({ length: 200 }, ask)));
    expect(await burst()).toEqual(new Set(['a', 'b']));
    const during = burst();
    await servers[0].stop('SIGKILL');
    expect(await during).toContain('b');
    expect(await burst()).toEqual(new Set(['b']));
    await client.close();
  });
});

describe('HAProxy as the receiver', () => {
  let address;

  beforeEach(async () => {
    address = await startHAProxy('test/interop/haproxy-receiver.cfg', 'PORT');
  });
  afterEach(stopPrograms);

  /** Resolves to what HAProxy made of the header, or to nothing if it hung up. */
  async function present(header, options) {
    let reply = '';
    const reader = {
      channelRead: (_ctx, bytes) => (reply += consume(bytes)),
      exceptionCaught() {},
    };
    const initializer = ({ pipeline }) =>
      pipeline.addLast(new HAProxyMessageEncoder(options), reader);
    const channel = await new Bootstrap({ initializer }).connect(address);
    channel.write(header);
    channel.writeAndFlush('GET / HTTP/1.0\r\n\r\n');
    await channel.closeFuture;
    return reply.split('\r\n\r\n')[1]?.trim();
  }

  const TCP6 = {
    ...TCP4,
    proxiedProtocol: 'TCP6',
    sourceAddress: '2001:db8::1',
    destinationAddress: '::ffff:192.0.2.9',
  };

  test.each([1, 2])('accepts our headers of version %i', async (protocolVersion) => {
    const ask = (fields) => present(new HAProxyMessage({ ...fields, protocolVersion }));
    expect(await ask(TCP4)).toBe('192.0.2.1 1234 198.51.100.2 443');
    expect(await ask(TCP6)).toBe('2001:db8::1 1234 ::ffff:192.0.2.9 443');
    const ownAddresses = new RegExp(`^${host} \\d+ ${host} ${address.port}$`);
    expect(await ask(protocolVersion === 1 ? {} : { command: 'LOCAL' })).toMatch(ownAddresses);
  });

  test('accepts our TLVs and checksum, which it does check', async () => {
    const tlvs = [
      { type: HAProxyTLVType.AUTHORITY, content: 'a.example' },
      { type: HAProxyTLVType.SSL, client: 1, tlvs: [{ type: 0x21, content: 'TLSv1.3' }] },
      { type: HAProxyTLVType.UNIQUE_ID, content: 'id-7' },
    ];
    const reply = await present(new HAProxyMessage({ ...TCP4, tlvs }), { checksum: true });
    expect(reply).toBe('192.0.2.1 1234 198.51.100.2 443 a.example id-7');
    const damaged = encode({ ...TCP4, tlvs }, { checksum: true });
    damaged[damaged.length - 1] ^= 1;
    expect(await present(damaged)).toBeUndefined();
  });
});
