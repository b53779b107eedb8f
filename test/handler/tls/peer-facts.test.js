// The issuers and the session that a handler shows are those that node:tls shows.
const { X509Certificate } = require('node:crypto');
const { authority, issue } = require('../../support/certificates');
const { isNative } = require('../../support/transports');
const { converse, createEnd } = require('./memory-ends');

const all = {};
beforeAll(async () => {
  const names = [{ name: 'subjectAltName', altNames: [{ type: 2, value: 'localhost' }] }];
  all.root = await authority('Root');
  all.middle = await authority('Middle', all.root);
  all.leaf = await issue('localhost', names, all.middle);
  all.direct = await issue('localhost', names, all.root);
  all.other = await authority('Other');
  all.fakeRoot = await authority('Root');
  all.fakeLink = await authority('Root', await authority('Other'));
});

function chainShownBy(end) {
  const chain = [];
  for (let each = end.peerCertificate, last; each && each !== last; each = each.issuerCertificate) {
    const { raw } = (last = each);
    chain.push(
      Object.keys(all).find((name) => new X509Certificate(all[name].cert).raw.equals(raw)),
    );
  }
  return chain;
}

describe.each(isNative ? ['native', 'node'] : ['node'])('on the %s engine', (engine) => {
  describe.each(['client', 'server'])('a %s', (role) => {
    test.each([
      ['leaf fakeRoot middle', 'leaf middle root'],
      ['leaf fakeLink middle', 'leaf middle root'],
      ['leaf root middle', 'leaf middle root'],
      // The issuers are not verified, which is why the manual warns against pinning with them.
      ['leaf middle fakeLink', 'leaf middle fakeLink other'],
    ])('that is sent "%s" shows "%s", like node:tls', async (sent, shown) => {
      const ca = [all.root.cert, all.other.cert];
      const cert = sent
        .split(' ')
        .map((name) => all[name].cert)
        .join('\n');
      const sides = {
        client: { servername: 'localhost' },
        server: { isServer: true, requestCert: true },
      };
      const peerSide = sides[role === 'client' ? 'server' : 'client'];
      for (const kind of ['node:tls', engine]) {
        const end = await createEnd(kind, { ...sides[role], ca, ...all.direct });
        const peer = await createEnd('node:tls', { ...peerSide, ca, key: all.leaf.key, cert });
        await converse(end, peer);
        expect([kind, end.tls.authorized, chainShownBy(end).join(' ')]).toEqual([
          kind,
          true,
          shown,
        ]);
      }
    });
  });

  test('a client that has resumed in TLS 1.2 has a session to resume again, like node:tls', async () => {
    const options = { ca: all.root.cert, servername: 'localhost', maxVersion: 'TLSv1.2' };
    const serverOptions = { isServer: true, ...all.direct, ticketKeys: Buffer.alloc(48, 1) };
    for (const kind of ['node:tls', engine]) {
      const resumed = [];
      for (let session; resumed.length < 3;) {
        const client = await createEnd(kind, { ...options, session });
        await converse(client, await createEnd('node:tls', serverOptions));
        resumed.push(client.tls.isSessionReused());
        // The caller may wipe the session that it gave.
        session?.fill(0);
        session = client.tls.getSession();
      }
      expect([kind, resumed]).toEqual([kind, [false, true, true]]);
    }
  });
});
