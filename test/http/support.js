// HTTP servers on loopback, and a client that sends any bytes and parses what comes back.
const net = require('node:net');
const tls = require('node:tls');
const { bindTcp, TlsHandler } = require('millrace');
const { HttpServerCodec } = require('millrace/http');
const { makeCertificates } = require('../support/certificates');
const { closing } = require('../support/closing');
const { deferred, until } = require('../support/helpers');
const { HOST, owned } = require('../support/stream-peers');

let certificates;
const certs = () => (certificates ??= makeCertificates());

/** The process warnings of the test. One that is left in here fails it. */
const warnings = [];
let spy;
beforeEach(() => {
  spy = jest.spyOn(process, 'emitWarning').mockImplementation((each) => warnings.push(each));
});
afterEach(() => {
  spy.mockRestore();
  expect(warnings.splice(0)).toEqual([]);
});

/** `reply` is a function for `respond`, or a handler. Other options are those of `respond`. */
async function serve(reply, { codec, isSecure = false, childOptions, ...options } = {}) {
  const identity = isSecure && { isServer: true, ...(await certs()).server };
  const channels = [];
  const initializer = (channel) => {
    channels.push(channel);
    if (isSecure) channel.pipeline.addLast(new TlsHandler(identity));
    const chain = channel.chain().add(new HttpServerCodec(codec));
    if (typeof reply === 'function') chain.respond(reply, options);
    else chain.add({ ...reply });
  };
  const server = await bindTcp({ host: HOST, port: 0, initializer, childOptions });
  closing({ close: () => (channels.forEach((channel) => channel.abort()), server.close()) });
  const { port } = server.address;
  const ca = isSecure && (await certs()).ca;
  const url = `${isSecure ? 'https' : 'http'}://${HOST}:${port}`;
  return { server, channels, port, url, ca, connect: (more) => new Client(port, ca, more) };
}

/** The text of a request. `rest` has more header lines, and whatever follows them. */
const request = (line, rest = '\r\n') => `${line} HTTP/1.1\r\nHost: test\r\n${rest}`;
const get = (path = '/', lines = '') => request(`GET ${path}`, `${lines}\r\n`);
const post = (path, body, lines = '') =>
  request(`POST ${path}`, `${lines}Content-Length: ${body.length}\r\n\r\n${body}`);
const chunked = (path, rest = '') =>
  request(`POST ${path}`, `Transfer-Encoding: chunked\r\n\r\n${rest}`);

/** Returns the body, the trailers and the end of chunks that begin at `at`, if they are complete. */
function parseChunks(text, at) {
  for (let body = ''; ;) {
    const lineEnd = text.indexOf('\r\n', at);
    if (lineEnd < 0) return undefined;
    const size = parseInt(text.slice(at, lineEnd), 16);
    if (size === 0) {
      const end = text.indexOf('\r\n\r\n', lineEnd);
      return end < 0 ? undefined : { body, trailers: text.slice(lineEnd + 2, end), end: end + 4 };
    }
    body += text.slice(lineEnd + 2, lineEnd + 2 + size);
    at = lineEnd + size + 4;
  }
}

/** The first response in Latin-1 `text`, if it is complete. */
function parseResponse(text, { isHead = false, hasEnded = false } = {}) {
  const start = text.indexOf('\r\n\r\n') + 4;
  if (start < 4) return undefined;
  const [line, ...lines] = text.slice(0, start - 4).split('\r\n');
  const status = Number(/^HTTP\/1\.1 (\d{3}) /.exec(line)[1]);
  const headers = {};
  for (const [, name, value] of lines.map((each) => /^(.+?): (.*)$/.exec(each))) {
    const key = name.toLowerCase();
    headers[key] = key in headers ? `${headers[key]}|${value}` : value;
  }
  const head = { line, status, headers };
  if (isHead || status < 200 || [204, 304].includes(status))
    return { ...head, body: '', end: start };
  if (headers['transfer-encoding']) {
    const chunks = parseChunks(text, start);
    return chunks && { ...head, ...chunks };
  }
  const length = headers['content-length'] ?? (hasEnded ? text.length - start : Infinity);
  const end = start + Number(length);
  return end > text.length ? undefined : { ...head, body: text.slice(start, end), end };
}

class Client {
  /** What has come and not been taken, as Latin-1. */
  text = '';
  hasEnded = false;
  #changed = deferred();

  constructor(port, ca, options) {
    const socket = (ca ? tls : net).connect({ host: HOST, port, ca, noDelay: true, ...options });
    this.socket = owned(socket);
    const note = (change) => {
      Object.assign(this, change);
      this.#changed.resolve();
      this.#changed = deferred();
    };
    socket.on('data', (bytes) => note({ text: this.text + bytes.toString('latin1') }));
    socket.on('end', () => note({ hasEnded: true }));
    socket.on('error', (error) => note({ hasEnded: true, error }));
  }

  send(...texts) {
    this.socket.write(texts.join(''), 'latin1');
    return this;
  }

  async #until(find) {
    for (;;) {
      const found = find();
      if (found) return found;
      if (this.hasEnded) throw this.error ?? new Error(`The server has closed after: ${this.text}`);
      await this.#changed;
    }
  }

  sees(text) {
    return this.#until(() => this.text.includes(text));
  }

  async next(options) {
    const parse = () => parseResponse(this.text, { ...options, hasEnded: this.hasEnded });
    const response = await this.#until(parse);
    this.text = this.text.slice(response.end);
    return response;
  }

  /** The status and the body of each of the next responses. */
  async take(count) {
    const taken = [];
    while (taken.length < count) {
      const { status, body } = await this.next();
      taken.push(`${status} ${body}`);
    }
    return taken;
  }

  /** Waits for the server's end. Resolves to the code of an error, or else to the text that is left. */
  async ended() {
    await this.#until(() => this.hasEnded);
    return this.error?.code ?? this.text;
  }
}

/** Waits until the server has no open connection. */
const allClosed = ({ channels }) => until(() => channels.every(({ isOpen }) => !isOpen));

module.exports = {
  allClosed,
  certs,
  chunked,
  get,
  parseResponse,
  post,
  request,
  serve,
  warnings,
};
