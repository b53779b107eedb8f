// The proxy example between curl and HAProxy, which reads its PROXY headers.
const { once } = require('node:events');
const fs = require('node:fs');
const net = require('node:net');
const { tmpdir } = require('node:os');
const path = require('node:path');
const { makeCertificates } = require('../support/certificates');
const { until } = require('../support/helpers');
const { startProgram, startServer, stopPrograms } = require('../support/programs');
const { attempt } = require('../support/tools');

describe('the proxy example', () => {
  const folder = fs.mkdtempSync(path.join(tmpdir(), 'millrace-proxy-'));
  const file = (name) => path.join(folder, name);
  const write = (name, content) => (fs.writeFileSync(file(name), content), file(name));
  afterEach(stopPrograms);
  afterAll(() => fs.rmSync(folder, { recursive: true }));

  async function startUpstream({ key, cert }) {
    const answer = '%[src] %[fc_pp_authority] tls=%[ssl_fc]';
    const config = `
      frontend web
        mode http
        timeout client 30s
        bind ${file('plain.sock')} accept-proxy
        bind ${file('tls.sock')} accept-proxy ssl crt ${write('other.pem', `${cert}\n${key}`)}
        http-request return status 200 content-type text/plain lf-string "${answer}"\n`;
    const env = { PATH: `${process.env.PATH}:/usr/sbin` };
    const haproxy = startProgram(['haproxy', '-db', '-f', write('haproxy.cfg', config)], env);
    const isListening = () => once(net.connect(file('tls.sock')).end(), 'close').catch(() => false);
    await until(() => haproxy.checkRunning() ?? isListening());
  }

  test('passes one name through, terminates another, and refuses the rest', async () => {
    const { ca, server, other } = await makeCertificates();
    await startUpstream(other);
    const terminate = { key: write('key.pem', server.key), cert: write('cert.pem', server.cert) };
    const routes = {
      'other.test': { upstream: { path: file('tls.sock') } },
      localhost: { upstream: { path: file('plain.sock') }, terminate },
      'down.test': { upstream: { path: file('missing.sock') } },
    };
    const flags = ['--port=0', '--threads=2', write('routes.json', JSON.stringify(routes))];
    const proxy = await startServer([process.execPath, 'out/examples/proxy/main.js', ...flags]);
    const { port } = proxy.address;
    const curl = async (name) => {
      const route = ['--noproxy', '*', '--connect-to', `::127.0.0.1:${port}`];
      const trust = ['--cacert', write('ca.pem', ca)];
      const { stdout, stderr } = await attempt([
        'curl',
        '-sS',
        ...route,
        ...trust,
        `https://${name}`,
      ]);
      return stdout + stderr;
    };
    expect(await curl('other.test')).toBe('127.0.0.1 other.test tls=1');
    expect(await curl('localhost')).toBe('127.0.0.1 localhost tls=0');
    expect(await curl('unknown.test')).toMatch(/unrecognized name/);
    expect(await curl('down.test')).toMatch(/reset by peer/);
    await proxy.waitFor(/^other\.test: \d+ bytes in, \d+ out/m);
    await proxy.waitFor(/^localhost: \d+ bytes in, \d+ out/m);
    expect(await proxy.stop('SIGTERM')).toBe(0);
    expect(proxy.stderr.trimEnd().split('\n').sort()).toEqual([
      '127.0.0.1: The TLS handshake failed: there is no context for "unknown.test"',
      expect.stringContaining('ENOENT'),
    ]);
  });
});
