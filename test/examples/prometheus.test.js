const { spawn } = require('node:child_process');
const { createSocket } = require('node:dgram');
const { once } = require('node:events');
const http = require('node:http');
const { root, until } = require('../support/helpers');
const { readAll } = require('../support/stream-peers');

async function scrape(url) {
  const [response] = await once(http.get(url, { agent: false }), 'response');
  const samples = String(await readAll(response)).matchAll(/^millrace_(\S+) (\S+)$/gm);
  return Object.fromEntries([...samples].map(([, series, value]) => [series, Number(value)]));
}

test('the Prometheus example exports what passes through it, on loopback', async () => {
  const options = { cwd: root, stdio: ['ignore', 'pipe', 'inherit'] };
  const child = spawn(process.execPath, ['out/examples/prometheus/main.js', '--port=0'], options);
  const closed = once(child, 'close');
  const socket = createSocket('udp4');
  try {
    const banner = String(await Promise.race([once(child.stdout, 'data'), closed]));
    const [, port, url] = /127\.0\.0\.1:(\d+), metrics at (http:\/\/127\.0\.0\.1:\S+)/.exec(banner);
    for (let sent = 1; sent <= 3; sent++) {
      socket.send('hello', Number(port), '127.0.0.1');
      await until(
        async () => (await scrape(url))['tcp_received_bytes_total{socket="0"}'] === sent * 5,
      );
    }
    const figures = await scrape(url);
    expect(figures).toMatchObject({
      'udp_received_total{socket="0"}': 3,
      'udp_received_bytes_total{socket="0"}': 15,
      'tcp_connections{socket="0"}': 1,
      'pool_idle_channels{pool="sink"}': 1,
      'pool_acquired_channels{pool="sink"}': 0,
      'events_total{event="bind"}': 3,
      'events_total{event="leak"}': 0,
    });
    expect(figures['allocator_reserved_bytes{allocator="default"}']).toBeGreaterThan(0);
  } finally {
    socket.close();
    child.kill();
    await closed;
  }
});
