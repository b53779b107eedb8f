const { sign, X509Certificate } = require('node:crypto');
const { authority, issue } = require('../../support/certificates');

const DAY = 86_400_000;

function der(tag, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const { length } = body;
  const size =
    length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length];
  return Buffer.concat([Buffer.from([tag, ...size]), body]);
}

const sequence = (...parts) => der(0x30, ...parts);
const time = (days) =>
  der(0x17, new Date(Date.now() + days * DAY).toISOString().replace(/^..|[-:T]|\.\d+/g, ''));

/** A list in which `ca`, whose name is `name`, revokes `cert`. See RFC 5280, 5.1. */
function revoke(ca, name, cert) {
  const ecdsaWithSha256 = sequence(der(6, Buffer.from('2a8648ce3d040302', 'hex')));
  const issuer = sequence(der(0x31, sequence(der(6, [0x55, 4, 3]), der(0x0c, name))));
  const serial = Buffer.from(new X509Certificate(cert).serialNumber, 'hex');
  const entry = sequence(der(2, serial[0] < 128 ? [] : [0], serial), time(-1));
  const body = sequence(ecdsaWithSha256, issuer, time(-1), time(1), sequence(entry));
  const list = sequence(body, ecdsaWithSha256, der(3, [0], sign('sha256', body, ca.key)));
  const lines = list.toString('base64').match(/.{1,64}/g);
  return ['-----BEGIN X509 CRL-----', ...lines, '-----END X509 CRL-----', ''].join('\n');
}

/** `ca` and its `crl`, and as `{ key, cert }` a certificate for localhost with each kind of fault. */
async function makeFaultyCertificates() {
  const root = await authority('Root');
  const middle = await authority('Middle', root);
  const leaf = (ca, { name = 'localhost', extensions = [], ...more } = {}) => {
    const altNames = [{ type: 2, value: name }];
    return issue(name, [{ name: 'subjectAltName', altNames }, ...extensions], ca, more);
  };
  const between = (from, to) => ({
    notBeforeDate: new Date(Date.now() + from * DAY),
    notAfterDate: new Date(Date.now() + to * DAY),
  });
  const chain = (first, second) => ({ key: first.key, cert: `${first.cert}\n${second.cert}` });
  const [sound, revoked, below] = await Promise.all([leaf(root), leaf(root), leaf(middle)]);
  return {
    ca: root.cert,
    middle: middle.cert,
    crl: revoke(root, 'Root', revoked.cert),
    sound,
    revoked,
    rsa: await leaf(undefined, { keyType: 'rsa' }),
    chained: chain(below, middle),
    unchained: below,
    belowLeaf: chain(await leaf(sound, { name: 'below.test' }), sound),
    expired: await leaf(root, between(-2, -1)),
    early: await leaf(root, between(1, 2)),
    misnamed: await leaf(root, { name: 'other.test' }),
    forEmail: await leaf(root, { extensions: [{ name: 'extKeyUsage', emailProtection: true }] }),
    selfSigned: await leaf(undefined),
    foreign: await leaf(await authority('Unknown')),
  };
}

module.exports = { makeFaultyCertificates };
