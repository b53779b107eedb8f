const { once } = require('node:events');
const net = require('node:net');
const { RpcClient } = require('../../out/examples/rpc/client');
const { MAX_FRAME } = require('../../out/examples/rpc/protocol');
const { startProgram, startServer, stopPrograms } = require('../support/programs');

const script = (name, ...args) => [process.execPath, `out/examples/rpc/${name}.js`, ...args];
const serve = (...flags) => startServer(script('server', '--port', '0', ...flags));

describe('the RPC example', () => {
  afterEach(stopPrograms);

  test('answers its command line over a few pooled connections, and stops on SIGTERM', async () => {
    const server = await serve('--threads', '2');
    const port = String(server.address.port);
    const call = startProgram(script('call', '--port', port, '--count', '50', 'whoami'));
    expect([await call.ended, call.stderr]).toEqual([0, '']);
    const callers = call.stdout.trim().split('\n');
    expect([callers.length, new Set(callers).size]).toEqual([50, 4]);
    expect(JSON.parse(callers[0])).toMatchObject({ server: 'rpc', host: '127.0.0.1' });
    expect([await server.stop('SIGTERM'), server.stderr]).toEqual([0, '']);
  });

  test('gives each call its own result or error', async () => {
    const server = await serve();
    const client = new RpcClient(server.address, 2);
    const bodies = [0, 1, 9000, 1_000_000].map((size) => Buffer.alloc(size, String(size)));
    const results = await Promise.all(bodies.map((body) => client.call('echo', body)));
    expect(results.map((result, i) => result.equals(bodies[i]))).toEqual(Array(4).fill(true));
    await expect(client.call('missing')).rejects.toThrow('There is no method "missing"');
    await expect(client.call('echo', Buffer.alloc(MAX_FRAME))).rejects.toThrow('A frame holds');
    expect(String(await client.call('echo', 'still here'))).toBe('still here');
    expect(await server.stop('SIGTERM')).toBe(0);
    await expect(client.call('echo', '', 2)).rejects.toMatchObject({ code: 'ECONNREFUSED' });
    await client.close();
  });

  test.each([
    [[], 'maxFrameLength'],
    [['--proxy'], 'signature'],
  ])('with %j, hangs up on another protocol', async (flags, reason) => {
    const server = await serve(...flags);
    const socket = net.connect(server.address).resume();
    socket.write('GET / HTTP/1.1\r\n\r\n');
    await once(socket, 'close');
    await server.waitFor(/127.0.0.1: .*\n/);
    expect(server.stderr).toContain(reason);
  });
});
