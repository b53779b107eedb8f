// Unmodified packages that were written for node:dgram.
const { Resolver } = require('node:dns/promises');
const fs = require('node:fs');
const net = require('node:net');
const os = require('node:os');
const path = require('node:path');
const { promisify } = require('node:util');
const StatsClient = require('hot-shots');
const dgram = require('millrace/dgram');
const { until } = require('../../support/helpers');
const { startProgram, stopPrograms } = require('../../support/programs');
const { installTools } = require('../../support/tools');

const HOST = '127.0.0.1';

describe('on our socket', () => {
  let tools;
  let folder;
  beforeAll(async () => {
    folder = fs.mkdtempSync(path.join(os.tmpdir(), 'millrace-'));
    tools = await installTools(path.join(__dirname, 'tools'));
  });
  afterEach(stopPrograms);
  afterAll(() => fs.rmSync(folder, { recursive: true }));

  test('dns-socket answers c-ares, and its own client', async () => {
    const dnsSocket = require(path.join(tools, 'dns-socket'));
    const [server, client] = [0, 1].map(() => dnsSocket({ socket: dgram.createSocket('udp4') }));
    server.on('query', (query, port, host) => {
      const { questions } = query;
      const { name } = questions[0];
      const answers = [{ type: 'A', name, data: `10.0.0.${parseInt(name)}` }];
      server.response(query, { questions, answers }, port, host);
    });
    await new Promise((resolve) => server.bind(0, HOST, resolve));
    const { port } = server.address();
    const resolver = new Resolver();
    resolver.setServers([`${HOST}:${port}`]);
    const query = promisify(client.query.bind(client));

    try {
      const ids = Array.from({ length: 50 }, (_, i) => i);
      const expected = ids.map((id) => `10.0.0.${id}`);
      const resolved = await Promise.all(ids.map((id) => resolver.resolve4(`${id}.test`)));
      expect(resolved.flat()).toEqual(expected);
      const replies = await Promise.all(
        ids.map((id) => query({ questions: [{ type: 'A', name: `${id}.test` }] }, port, HOST)),
      );
      expect(replies.map(({ answers }) => answers[0].data)).toEqual(expected);
    } finally {
      await Promise.all([server, client].map((each) => new Promise((done) => each.destroy(done))));
    }
  });

  test("statsd adds up a client's metrics", async () => {
    // It takes a port of 0 for "the default", so the UDP port is given as text. A path in place of
    // the management port makes that a Unix socket.
    const management = path.join(folder, 'management');
    const config = path.join(folder, 'config.js');
    const settings = { address: HOST, port: '0', mgmt_port: management, backends: [] };
    fs.writeFileSync(config, JSON.stringify({ ...settings, flushInterval: 3_600_000 }));
    const preload = path.join(__dirname, 'substitute.js');
    const statsd = startProgram([
      process.execPath,
      '-r',
      preload,
      `${tools}/statsd/stats.js`,
      config,
    ]);
    const [, port] = await statsd.waitFor(/ours on port (\d+)\n/);
    await statsd.waitFor(/server is up/);

    const client = new StatsClient({ host: HOST, port: Number(port) });
    for (let i = 1; i <= 100; i++) client.increment('requests', i);
    client.timing('latency', 12);
    client.gauge('depth', 7);

    const ask = async (command) => {
      const connection = net.connect(management).setEncoding('utf8').end(command);
      return (await connection.toArray()).join('');
    };
    await until(async () => /depth: 7\b/.test(await ask('gauges')));
    await new Promise((resolve) => client.close(resolve));
    expect(await ask('counters')).toMatch(/requests: 5050\b/);
    expect(await ask('timers')).toMatch(/latency: \[ 12 \]/);
  });
});
