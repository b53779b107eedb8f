const fs = require('node:fs');
const path = require('node:path');

async function issue(commonName, extensions, ca, more) {
  const options = { keyType: 'ec', algorithm: 'sha256', extensions, ca, ...more };
  const { private: key, cert } = await require('selfsigned').generate(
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
 * The usual certificates. `ca` has signed `server` (localhost and 127.0.0.1), `other` (other.test) and
 * `client` (client.test), but not `stranger` (localhost). Each of those is `{ key, cert }`.
 */
async function makeCertificates() {
  // A hundred test files need these, and making them takes longer than most of those files do.
  const day = Math.floor(Date.now() / 86_400_000);
  const file = path.join(__dirname, `../../out/test-certificates/${day}.json`);
  if (fs.existsSync(file)) return JSON.parse(fs.readFileSync(file, 'utf8'));
  const certificates = await issueAll();
  fs.mkdirSync(path.dirname(file), { recursive: true });
  // The rename keeps another worker from reading half a file.
  fs.writeFileSync(`${file}.${process.pid}`, JSON.stringify(certificates));
  fs.renameSync(`${file}.${process.pid}`, file);
  return certificates;
}

async function issueAll() {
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
