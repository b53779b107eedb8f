// A TLS 1.2 server that sends whichever messages a test asks for, in any order, which no real
// server can be made to do. It has one cipher suite, and checks nothing. See RFC 5246 and RFC 5288.
const crypto = require('node:crypto');

const [CHANGE_CIPHER_SPEC, ALERT, HANDSHAKE, APPLICATION_DATA] = [20, 21, 22, 23];
const [HELLO_REQUEST, CLIENT_HELLO, SERVER_HELLO, CERTIFICATE] = [0, 1, 2, 11];
const [SERVER_KEY_EXCHANGE, SERVER_HELLO_DONE, CLIENT_KEY_EXCHANGE, FINISHED] = [12, 14, 16, 20];
const VERSION = [3, 3];
const ECDHE_ECDSA_AES128_GCM_SHA256 = [0xc0, 0x2b];
const RENEGOTIATION_INFO = [0xff, 0x01];
const NAMED_CURVE_P256 = [3, 0, 23];
const ECDSA_WITH_SHA256 = [4, 3];

const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));

function integer(width, value) {
  const bytes = Buffer.alloc(8);
  bytes.writeUInt32BE(value, 4);
  return bytes.subarray(-width);
}

/** The parts, behind their length in `width` bytes. */
const vector = (width, ...parts) => join(integer(width, join(...parts).length), ...parts);

function prf(secret, label, seed, length) {
  const mac = (...parts) =>
    crypto
      .createHmac('sha256', secret)
      .update(join(...parts))
      .digest();
  let output = Buffer.alloc(0);
  for (let chained = mac(label, seed); output.length < length; chained = mac(chained)) {
    output = join(output, mac(chained, label, seed));
  }
  return output.subarray(0, length);
}

/** Protects the records of one direction. */
class RecordCipher {
  #count = 0;

  constructor(key, salt) {
    Object.assign(this, { key, salt });
  }

  seal(type, plaintext) {
    const nonce = integer(8, this.#count);
    const cipher = this.#start(crypto.createCipheriv, nonce, type, plaintext.length);
    return join(nonce, cipher.update(plaintext), cipher.final(), cipher.getAuthTag());
  }

  open(type, body) {
    const cipher = this.#start(
      crypto.createDecipheriv,
      body.subarray(0, 8),
      type,
      body.length - 24,
    );
    cipher.setAuthTag(body.subarray(-16));
    return join(cipher.update(body.subarray(8, -16)), cipher.final());
  }

  #start(create, nonce, type, length) {
    const header = join(integer(8, this.#count++), [type], VERSION, integer(2, length));
    return create('aes-128-gcm', this.key, join(this.salt, nonce)).setAAD(header);
  }
}

/** The methods that are named after messages queue them, and return the server. */
class ScriptedServer {
  /** The client's plaintext. */
  received = '';

  #queue = [];
  #transcript = [];
  #exchange = crypto.createECDH('prime256v1');
  #verifyData = { client: [], server: [] };
  #random = {};
  #hasSessions;
  #sessionId;
  #master;
  #reader;
  #writer;

  constructor({ hasSessions = true } = {}) {
    this.#hasSessions = hasSessions;
  }

  /** Takes whole records from the client, each of which holds one message. */
  read(bytes) {
    for (let at = 0; at < bytes.length;) {
      const type = bytes[at];
      const body = bytes.subarray(at + 5, (at += 5 + bytes.readUInt16BE(at + 3)));
      const content = this.#reader ? this.#reader.open(type, body) : body;
      if (type === CHANGE_CIPHER_SPEC) this.#reader = this.#cipherOf('client');
      if (type === HANDSHAKE) this.#readMessage(content);
      if (type === APPLICATION_DATA) this.received += content;
    }
    return this;
  }

  /** The queued messages as records. `packs` puts adjacent handshake messages in one record. */
  take({ packs = false } = {}) {
    const records = [];
    for (const next of this.#queue.splice(0)) {
      const last = records.at(-1);
      if (!packs || next.type !== HANDSHAKE || last?.type !== HANDSHAKE) records.push(next);
      else last.content = join(last.content, next.content);
    }
    const encode = ({ type, content, nextWriter }) => {
      const body = this.#writer ? this.#writer.seal(type, content) : content;
      this.#writer = nextWriter ?? this.#writer;
      return join([type], VERSION, vector(2, body));
    };
    return join(...records.map(encode));
  }

  /** Starts on a new connection, and remembers only the last session. */
  reconnect() {
    this.#reader = this.#writer = undefined;
    this.#verifyData = { client: [], server: [] };
    return this;
  }

  helloRequest() {
    return this.#message(HELLO_REQUEST);
  }

  serverHello({ resumes = false } = {}) {
    if (!resumes) this.#sessionId = crypto.randomBytes(this.#hasSessions ? 32 : 0);
    this.#random.server = crypto.randomBytes(32);
    const { client, server } = this.#verifyData;
    const extensions = vector(2, RENEGOTIATION_INFO, vector(2, vector(1, client, server)));
    const session = join(this.#random.server, vector(1, this.#sessionId));
    return this.#message(
      SERVER_HELLO,
      VERSION,
      session,
      ECDHE_ECDSA_AES128_GCM_SHA256,
      [0],
      extensions,
    );
  }

  certificate({ cert }) {
    const chain = cert.match(/-----BEGIN[^]+?END CERTIFICATE-----/g);
    const entries = chain.map((pem) => vector(3, new crypto.X509Certificate(pem).raw));
    return this.#message(CERTIFICATE, vector(3, ...entries));
  }

  /** All of a full handshake's first flight, which proves that the server has `identity.key`. */
  firstFlight(identity) {
    this.serverHello().certificate(identity);
    const share = join(NAMED_CURVE_P256, vector(1, this.#exchange.generateKeys()));
    const { client, server } = this.#random;
    const signature = crypto.sign('sha256', join(client, server, share), identity.key);
    this.#message(SERVER_KEY_EXCHANGE, share, ECDSA_WITH_SHA256, vector(2, signature));
    return this.#message(SERVER_HELLO_DONE);
  }

  /** With the ChangeCipherSpec before it. */
  finished() {
    const nextWriter = this.#cipherOf('server');
    this.#queue.push({ type: CHANGE_CIPHER_SPEC, content: join([1]), nextWriter });
    const digest = crypto
      .createHash('sha256')
      .update(join(...this.#transcript))
      .digest();
    this.#verifyData.server = prf(this.#master, 'server finished', digest, 12);
    return this.#message(FINISHED, this.#verifyData.server);
  }

  data(text) {
    this.#queue.push({ type: APPLICATION_DATA, content: join(text) });
    return this;
  }

  closeNotify() {
    this.#queue.push({ type: ALERT, content: join([1, 0]) });
    return this;
  }

  #message(kind, ...parts) {
    const content = join([kind], vector(3, ...parts));
    this.#transcript.push(content);
    this.#queue.push({ type: HANDSHAKE, content });
    return this;
  }

  #readMessage(message) {
    const [kind] = message;
    const body = message.subarray(4);
    if (kind === CLIENT_HELLO) {
      this.#transcript = [];
      this.#random.client = body.subarray(2, 34);
    } else if (kind === CLIENT_KEY_EXCHANGE) {
      const secret = this.#exchange.computeSecret(body.subarray(1));
      const { client, server } = this.#random;
      this.#master = prf(secret, 'master secret', join(client, server), 48);
    } else if (kind === FINISHED) {
      this.#verifyData.client = body;
    }
    this.#transcript.push(message);
  }

  #cipherOf(side) {
    const { client, server } = this.#random;
    const block = prf(this.#master, 'key expansion', join(server, client), 40);
    const [key, salt] = side === 'client' ? [0, 32] : [16, 36];
    return new RecordCipher(block.subarray(key, key + 16), block.subarray(salt, salt + 4));
  }
}

module.exports = { ScriptedServer };
