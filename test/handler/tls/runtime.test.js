// What depends on the release of Node: its options, and the members that it does not document.
const tls = require('node:tls');
const { TlsHandler } = require('millrace');
const { inChild, thrownBy } = require('../../support/helpers');
const { makeFaultyCertificates } = require('./faulty-certificates');
const { dial, nodeDial, serve } = require('./support');

const all = {};
beforeAll(async () => Object.assign(all, await makeFaultyCertificates()));

test("every option that this Node's createSecureContext reads is known", () => {
  const names = new Set();
  tls.createSecureContext(new Proxy({}, { get: (_, name) => void names.add(name) }));
  // It is not documented, and would have the first connection free a context that others share.
  names.delete('singleUse');
  expect(names).toContain('ca');
  for (const name of names) {
    const { message } = thrownBy(() => new TlsHandler({ [name]: Symbol() }));
    expect(message).toContain(`"${name}" must be`);
  }
});

describe('certificateCompression', () => {
  const algorithms = tls.getCertificateCompressionAlgorithms?.();

  (algorithms ? test.skip : test)('is refused by a Node that would ignore it', () => {
    const error = thrownBy(() => new TlsHandler({ certificateCompression: ['zlib'] }));
    expect(error.message).toMatch(/"certificateCompression" needs a newer release of Node/);
  });

  (algorithms ? test : test.skip)("has Node's errors", () => {
    const options = { certificateCompression: ['nonsense'] };
    const { code } = thrownBy(() => tls.createSecureContext(options));
    expect(thrownBy(() => new TlsHandler(options)).code).toBe(code);
  });

  (algorithms?.length ? test : test.skip)("shortens the server's flight", async () => {
    const repetitive = { key: all.sound.key, cert: `${all.sound.cert}\n`.repeat(20) };
    async function bytesWith(certificateCompression) {
      const { port } = await serve({ ...repetitive, certificateCompression });
      const seen = await dial(port, {
        ca: all.ca,
        servername: 'localhost',
        certificateCompression,
      });
      let count = 0;
      seen.channel.pipeline.addFirst({
        channelRead(ctx, records) {
          count += records.readableBytes;
          ctx.fireChannelRead(records);
        },
      });
      await seen.tls.handshakeFuture;
      return count;
    }
    expect(await bytesWith(algorithms)).toBeLessThan((await bytesWith([])) / 2);
  });
});

const hasPartialChains = 'setAllowPartialTrustChain' in tls.createSecureContext().context;

(hasPartialChains ? describe : describe.skip)('allowPartialTrustChain', () => {
  const outcomeOf = ({ tls: handler }) =>
    handler.handshakeFuture.then(
      () => 'accepted',
      ({ code }) => code,
    );

  test.each([
    [true, 'accepted'],
    [false, 'UNABLE_TO_GET_ISSUER_CERT'],
  ])('%s applies to a client and also to a server', async (allowPartialTrustChain, outcome) => {
    const trust = { ca: all.middle, allowPartialTrustChain };
    const client = await outcomeOf(
      await dial((await serve(all.unchained)).port, { ...trust, servername: 'localhost' }),
    );
    const { port, accepted } = await serve({ ...trust, requestCert: true });
    nodeDial(port, all.unchained);
    expect([client, await outcomeOf(await accepted)]).toEqual([outcome, outcome]);
  });
});

test.each(['_releaseControl', 'verifyError'])('a server says so if Node lacks %s', async (name) => {
  const main = async ({ EmbeddedChannel, TlsHandler }, { name, identity }) => {
    const { TLSSocket } = require('node:tls');
    const owner =
      name in TLSSocket.prototype
        ? TLSSocket.prototype
        : Object.getPrototypeOf(new TLSSocket().ssl);
    owner[name] = undefined;
    const handler = new TlsHandler({
      isServer: true,
      engine: 'node',
      requestCert: true,
      ...identity,
    });
    new EmbeddedChannel(handler, { exceptionCaught() {} });
    const { code, message } = handler.handshakeFuture.cause ?? {};
    return { code, message };
  };
  expect(await inChild(main, { argument: { name, identity: all.sound } })).toEqual({
    code: 'ERR_MILLRACE_UNSUPPORTED_OPERATION',
    message: expect.stringMatching(`undocumented .*${name}`),
  });
});
