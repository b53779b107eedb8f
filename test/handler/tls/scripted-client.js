// ClientHellos that a test composes, and a TLS 1.3 client that may change its name after a
// HelloRetryRequest, which no real client can be made to do. It checks nothing. See RFC 8446.
const crypto = require('node:crypto');

const [HANDSHAKE, APPLICATION_DATA] = [22, 23];
const [CLIENT_HELLO, FINISHED] = [1, 20];
const [SERVER_NAME, GROUPS, SIGNATURES, ALPN, PADDING] = [0, 10, 13, 16, 21];
const [VERSIONS, KEY_SHARE] = [43, 51];
const AES_128_GCM_SHA256 = [0x13, 0x01];
const P256 = [0, 23];
const ECDSA_WITH_SHA256 = [4, 3];
const POINT_LENGTH = 65;

const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part, 'latin1')));

/** The parts, behind their length in `width` bytes. */
function vector(width, ...parts) {
  const bytes = join(Buffer.alloc(width), ...parts);
  bytes.writeUIntBE(bytes.length - width, 0, width);
  return bytes;
}

const extension = (type, ...parts) => join([0, type], vector(2, ...parts));
const serverName = (...names) =>
  extension(SERVER_NAME, vector(2, ...names.map((name) => join([0], vector(2, name)))));
const alpn = (...names) => extension(ALPN, vector(2, ...names.map((name) => vector(1, name))));
const padding = (length) => extension(PADDING, Buffer.alloc(length));

/** A ClientHello message, without a record around it. */
function helloMessage(...extensions) {
  const start = join([3, 3], Buffer.alloc(32, 1), [0], vector(2, AES_128_GCM_SHA256), [1, 0]);
  return join([CLIENT_HELLO], vector(3, start, vector(2, ...extensions)));
}

/** Handshake records that hold `size` bytes of `message` each. */
function inRecords(message, size = 16_384) {
  const records = [];
  for (let at = 0; at < message.length; at += size) {
    records.push(Buffer.of(HANDSHAKE, 3, 3), vector(2, message.subarray(at, at + size)));
  }
  return Buffer.concat(records);
}

const hash = (...parts) =>
  crypto
    .createHash('sha256')
    .update(join(...parts))
    .digest();
const mac = (key, ...parts) =>
  crypto
    .createHmac('sha256', key)
    .update(join(...parts))
    .digest();
const expand = (secret, label, context, length = 32) =>
  mac(secret, [0, length], vector(1, `tls13 ${label}`), vector(1, context), [1]).subarray(
    0,
    length,
  );

function startCipher(create, secret, count, header) {
  const nonce = expand(secret, 'iv', [], 12);
  nonce[11] ^= count;
  return create('aes-128-gcm', expand(secret, 'key', [], 16), nonce).setAAD(header);
}

/**
 * Asks for the name `first`, and after the server's HelloRetryRequest for `second`. `exchange` gives
 * the server some bytes, and resolves to the records of its answer.
 */
async function retryHandshake(exchange, first, second) {
  const keys = crypto.createECDH('prime256v1');
  const hello = (name, ...share) =>
    helloMessage(
      name === undefined ? [] : serverName(name),
      extension(VERSIONS, vector(1, [3, 4])),
      extension(GROUPS, vector(2, P256)),
      extension(SIGNATURES, vector(2, ECDSA_WITH_SHA256)),
      extension(KEY_SHARE, vector(2, ...share)),
    );
  const hellos = [hello(first), hello(second, P256, vector(2, keys.generateKeys()))];
  const [retry] = await exchange(inRecords(hellos[0]));
  const flight = await exchange(inRecords(hellos[1]));
  const serverHello = flight.find(([type]) => type === HANDSHAKE).subarray(5);
  const transcript = [[254], vector(3, hash(hellos[0])), retry.subarray(5), hellos[1], serverHello];

  const shareHead = join([0, KEY_SHARE, 0, 4 + POINT_LENGTH], P256, [0, POINT_LENGTH]);
  const share = serverHello.subarray(serverHello.indexOf(shareHead) + shareHead.length);
  const early = mac(Buffer.alloc(32), Buffer.alloc(32));
  const shared = keys.computeSecret(share.subarray(0, POINT_LENGTH));
  const secret = mac(expand(early, 'derived', hash()), shared);
  const [ours, theirs] = ['c', 's'].map((who) =>
    expand(secret, `${who} hs traffic`, hash(...transcript)),
  );
  flight
    .filter(([type]) => type === APPLICATION_DATA)
    .forEach((record, count) => {
      const cipher = startCipher(crypto.createDecipheriv, theirs, count, record.subarray(0, 5));
      // The tag and the inner type follow the message.
      transcript.push(cipher.update(record.subarray(5, -17)));
    });

  const proof = mac(expand(ours, 'finished', []), hash(...transcript));
  const finished = join([FINISHED], vector(3, proof), [HANDSHAKE]);
  const header = Buffer.of(APPLICATION_DATA, 3, 3, 0, finished.length + 16);
  const cipher = startCipher(crypto.createCipheriv, ours, 0, header);
  return exchange(join(header, cipher.update(finished), cipher.final(), cipher.getAuthTag()));
}

module.exports = { alpn, helloMessage, inRecords, padding, retryHandshake, serverName };
