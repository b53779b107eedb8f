// Two TLS listeners with one identity, of which only the first trusts the test's client.
import { readFileSync } from 'node:fs';
import { bindTcp, TlsHandler } from 'millrace';

const { ca, server, stranger } = JSON.parse(
  readFileSync(new URL('certificates.json', import.meta.url), 'utf8'),
);

async function serve(trusted) {
  const { address } = await bindTcp({
    host: '127.0.0.1',
    initializer(channel) {
      const tls = new TlsHandler({ isServer: true, ...server, ca: trusted, requestCert: true });
      channel.pipeline.addLast(tls);
      tls.handshakeFuture.addListener(({ cause }) => {
        if (!cause) channel.writeAndFlush('served').addListener(() => void channel.close());
      });
    },
  });
  return address.port;
}

console.log(`ports ${await serve(ca)} ${await serve(stranger.cert)}`);
