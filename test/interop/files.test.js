// curl downloads a file from a small HTTP server on a chain.
const fs = require('node:fs');
const {
  bindTcp,
  ChunkedWriteHandler,
  FileRegion,
  LineBasedFrameDecoder,
  StringDecoder,
  TlsHandler,
} = require('millrace');
const { fileOf, openFiles, pathOf } = require('../handler/chunked-support');
const { makeCertificates } = require('../support/certificates');
const { closing } = require('../support/closing');
const { until } = require('../support/helpers');
const { LOOPBACK, pattern } = require('../support/streams');
const { attempt } = require('../support/tools');

const DATA = pattern(8_000_003);
const FILE = fileOf('data', DATA);
/** Without a length, so only the way that the connection ends says whether the body is whole. */
const HEADER = 'HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n';

let certs;
beforeAll(async () => (certs = await makeCertificates()));
afterEach(() => until(() => openFiles() === 0));

async function download(scheme, handlers, body) {
  const answer = (line, { channel, close }) => {
    if (line !== '') return undefined;
    channel.write(HEADER);
    close();
    return body;
  };
  const initializer = (channel) => {
    channel.pipeline.addLast(...handlers, new LineBasedFrameDecoder(), new StringDecoder());
    channel.chain().respond(answer, { onError() {} });
  };
  const { address } = closing(await bindTcp({ ...LOOPBACK, initializer }));
  const output = pathOf('download');
  const trust = ['--cacert', fileOf('ca.pem', certs.ca)];
  const url = `${scheme}://127.0.0.1:${address.port}/`;
  const flags = ['-q', '-sS', '--noproxy', '*', '--max-time', '20', '-o', output];
  const { status, stderr } = await attempt(['curl', ...flags, ...trust, url]);
  return { status, stderr, isWhole: status === 0 && fs.readFileSync(output).equals(DATA) };
}

const WHOLE = { status: 0, stderr: '', isWhole: true };
const secure = (engine) => [
  new TlsHandler({ isServer: true, engine, ...certs.server }),
  new ChunkedWriteHandler(),
];

test('a FileRegion in the plain', async () => {
  expect(await download('http', [], new FileRegion(FILE))).toEqual(WHOLE);
});

describe.each(['native', 'node'])('behind TLS on the %s engine', (engine) => {
  test('a FileRegion', async () => {
    expect(await download('https', secure(engine), new FileRegion(FILE))).toEqual(WHOLE);
  });

  test('a Readable', async () => {
    expect(await download('https', secure(engine), fs.createReadStream(FILE))).toEqual(WHOLE);
  });
});

test.each([
  ['http', () => [new ChunkedWriteHandler()]],
  ['https', () => secure('native')],
])('over %s curl can tell that a body has failed in the middle', async (scheme, handlers) => {
  async function* broken() {
    yield new FileRegion(FILE, { length: 1_000_000 });
    throw new Error('The disk has failed');
  }
  const RECEIVE_ERROR = 56;
  expect((await download(scheme, handlers(), broken())).status).toBe(RECEIVE_ERROR);
});
