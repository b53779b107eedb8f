// Enough of DER to make the certificates and containers that no library here will.
const { createPrivateKey, X509Certificate } = require('node:crypto');

function der(tag, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const { length } = body;
  const size =
    length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length];
  return Buffer.concat([Buffer.from([tag, ...size]), body]);
}

const sequence = (...parts) => der(0x30, ...parts);
const oid = (hex) => der(6, Buffer.from(hex, 'hex'));

function toPem(label, bytes) {
  const lines = bytes.toString('base64').match(/.{1,64}/g);
  return [`-----BEGIN ${label}-----`, ...lines, `-----END ${label}-----`, ''].join('\n');
}

/** A key and its certificate in PKCS #12, with no password. See RFC 7292, 4. */
function toPfx({ key, cert }) {
  const pkcs = (rest, content) => sequence(oid(`2a864886f70d01${rest}`), der(0xa0, content));
  const data = (...items) => pkcs('0701', der(4, sequence(...items)));
  const keyBag = pkcs('0c0a0101', createPrivateKey(key).export({ type: 'pkcs8', format: 'der' }));
  const certificateBag = pkcs('0c0a0103', pkcs('091601', der(4, new X509Certificate(cert).raw)));
  return sequence(der(2, [3]), data(data(keyBag, certificateBag)));
}

module.exports = { der, oid, sequence, toPem, toPfx };
