const { generateKeyPairSync, sign, X509Certificate } = require('node:crypto');
const { authority, issue } = require('../../support/certificates');
const { der, oid, sequence, toPem } = require('./der');

const DAY = 86_400_000;
const ECDSA_WITH_SHA256 = sequence(oid('2a8648ce3d040302'));
/** 2.999.1, which is set aside for examples. */
const UNKNOWN_EXTENSION = oid('883701');

const time = (days) =>
  der(0x17, new Date(Date.now() + days * DAY).toISOString().replace(/^..|[-:T]|\.\d+/g, ''));
const commonName = (name) => sequence(der(0x31, sequence(oid('550403'), der(0x0c, name))));
const signed = (ca, body) =>
  sequence(body, ECDSA_WITH_SHA256, der(3, [0], sign('sha256', body, ca.key)));

/** A list in which `ca`, whose name is `name`, revokes `cert`. See RFC 5280, 5.1. */
function revoke(ca, name, cert) {
  const serial = Buffer.from(new X509Certificate(cert).serialNumber, 'hex');
  const entry = sequence(der(2, serial[0] < 128 ? [] : [0], serial), time(-1));
  const body = sequence(ECDSA_WITH_SHA256, commonName(name), time(-1), time(1), sequence(entry));
  return toPem('X509 CRL', signed(ca, body));
}

/** A certificate from the authority named Root, with an unknown extension. See RFC 5280, 4.1. */
function withExtension(root, name, content, { isCritical = false } = {}) {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const extensions = sequence(
    sequence(oid('551d11'), der(4, sequence(der(0x82, name)))),
    sequence(UNKNOWN_EXTENSION, isCritical ? der(1, [0xff]) : [], der(4, der(4, content))),
  );
  const body = sequence(
    der(0xa0, der(2, [2])),
    der(2, [1]),
    ECDSA_WITH_SHA256,
    commonName('Root'),
    sequence(time(-1), time(1)),
    commonName(name),
    publicKey.export({ type: 'spki', format: 'der' }),
    der(0xa3, extensions),
  );
  const key = privateKey.export({ type: 'pkcs8', format: 'pem' });
  return { key, cert: toPem('CERTIFICATE', signed(root, body)) };
}

function withBadSignature({ key, cert }) {
  const bytes = Buffer.from(new X509Certificate(cert).raw);
  bytes[bytes.length - 1] ^= 1;
  return { key, cert: toPem('CERTIFICATE', bytes) };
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
    badSignature: withBadSignature(sound),
    oddExtension: withExtension(root, 'localhost', '\0\n-----BEGIN CERTIFICATE-----\n'),
    criticalExtension: withExtension(root, 'localhost', 'unknown', { isCritical: true }),
    nulInName: withExtension(root, 'localhost\0.other.test', ''),
    // It is for outer.test, and holds the text of a certificate for localhost.
    nested: withExtension(root, 'outer.test', `\n${sound.cert}\n`),
  };
}

module.exports = { makeFaultyCertificates };
