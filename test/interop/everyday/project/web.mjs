// undici and ws over Duplexes, at both ends and against Node's own sockets. Prints what each got.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createSecureServer } from 'node:http2';
import { bindTcp, Bootstrap, SocketChannel, TlsHandler, toDuplex } from 'millrace';
import { Client } from 'undici';
import { WebSocket, WebSocketServer } from 'ws';

const { ca, server: identity } = JSON.parse(readFileSync('certificates.json'));
const host = '127.0.0.1';
const ALPNProtocols = ['h2', 'http/1.1'];
const body = Buffer.alloc(3 * 1024 * 1024, 'millrace');
const results = {};

const secure = createSecureServer({ ...identity, allowHTTP1: true }, (request, response) => {
  request.pipe(response.setHeader('version', request.httpVersion) ?? response);
});
const plain = createServer();
new WebSocketServer({ server: plain }).on('connection', (socket) => {
  socket.on('message', (message) => socket.send(message));
});

const ours = {
  secure: await bindTcp({
    host,
    initializer(channel) {
      const tls = new TlsHandler({ isServer: true, ...identity, ALPNProtocols });
      channel.pipeline.addLast(tls);
      const duplex = toDuplex(channel).on('error', () => {});
      tls.handshakeFuture.addListener(
        ({ cause }) => cause || secure.emit('secureConnection', duplex),
      );
    },
  }),
  plain: await bindTcp({ host, initializer: (c) => plain.emit('connection', toDuplex(c)) }),
};
await Promise.all([secure, plain].map((server) => once(server.listen(0, host), 'listening')));

const connector =
  (offer) =>
  ({ hostname, port }, callback) => {
    const tls = new TlsHandler({ ca, ALPNProtocols: offer });
    new Bootstrap({ initializer: ({ pipeline }) => pipeline.addLast(tls) })
      .connect({ host: hostname, port: Number(port) })
      .then((channel) => tls.handshakeFuture.then(() => toDuplex(channel)))
      .then((duplex) => callback(null, duplex), callback);
  };

async function post(port, options) {
  const client = new Client(`https://${host}:${port}`, options);
  const once = async () => {
    const response = await client.request({ path: '/', method: 'POST', body });
    const isEchoed = body.equals(Buffer.from(await response.body.arrayBuffer()));
    return `${response.headers.version} ${isEchoed}`;
  };
  return Promise.all([once(), once()]).finally(() => client.close());
}

async function chat(port, createConnection) {
  const socket = new WebSocket(`ws://${host}:${port}`, { createConnection });
  await once(socket, 'open');
  socket.send(body);
  const [message] = await once(socket, 'message');
  socket.close(4000);
  return [body.equals(message), (await once(socket, 'close'))[0]];
}

for (const [client, server] of [
  ['ours', 'node'],
  ['node', 'ours'],
  ['ours', 'ours'],
]) {
  const portOf = (name, node) => (server === 'ours' ? ours[name].address : node.address()).port;
  const options = (allowH2) => ({
    allowH2,
    connect: client === 'ours' ? connector(ALPNProtocols.slice(allowH2 ? 0 : 1)) : { ca },
  });
  const dial = (to) => toDuplex(new SocketChannel()).connect(to.port, to.host);
  results[`${client} to ${server}`] = {
    http2: await post(portOf('secure', secure), options(true)),
    http1: await post(portOf('secure', secure), options(false)),
    ws: await chat(portOf('plain', plain), client === 'ours' ? dial : undefined),
  };
}

await Promise.all([ours.secure, ours.plain, secure, plain].map((server) => server.close()));
console.log(JSON.stringify(results));
