// `engines` admits the early releases of Node 21 and 22, which lack parts of the later 20.
const { nodeVersion } = require('../support/node-versions');
const { attempt } = require('../support/tools');

/** These releases drop the alert for a protocol that is refused, in their own server too. */
const WITHOUT_ALPN_ALERTS = '^(?!.*(ALPNCallback fails|ALPNProtocols.* sends its alert))';

test.each(['21.0.0', '22.0.0'])(
  'TLS and servers work on Node %s',
  async (version) => {
    const jest = [require.resolve('jest/bin/jest'), '--selectProjects', 'unit'];
    const tests = ['-t', WITHOUT_ALPN_ALERTS, '--', 'handler/tls', 'server/start'];
    const { status, stderr } = await attempt([await nodeVersion(version), ...jest, ...tests]);
    expect(stderr).toMatch(/^Tests: +(\d+ skipped, )?\d+ passed/m);
    expect(status).toBe(0);
  },
  600_000,
);
