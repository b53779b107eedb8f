const { generate } = require('selfsigned');

async function issue(commonName, extensions, ca, more) {
  const options = { keyType: 'ec', algorithm: 'sha256', extensions, ca, ...more };
  const { private: key, cert } = await generate(
    [{ name: 'commonName', value: commonName }],
    options,
  );
  return { key, cert };
}

function authority(name, ca) {
  return issue(name, [{ name: 'basicConstraints', cA: true }], ca);
}

function leaf(ca, name, ...ips) {
  const altNames = [{ type: 2, value: name }, ...ips.map((ip) => ({ type: 7, ip }))];
  return issue(name, [{ name: 'subjectAltName', altNames }], ca);
}

/**
 * New certificates. `ca` has signed `server` (localhost and 127.0.0.1), `other` (other.test) and
 * `client` (client.test), but not `stranger` (localhost). Each of those is `{ key, cert }`.
 */
async function makeCertificates() {
  const ca = await authority('Test CA');
  return {
    ca: ca.cert,
    server: await leaf(ca, 'localhost', '127.0.0.1'),
    other: await leaf(ca, 'other.test'),
    client: await leaf(ca, 'client.test'),
    stranger: await leaf(await authority('Unknown CA'), 'localhost', '127.0.0.1'),
  };
}

module.exports = { authority, issue, makeCertificates };
