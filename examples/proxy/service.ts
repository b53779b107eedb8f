// What the proxy does with each connection. Worker threads load this module.
import { readFileSync } from 'node:fs';
import {
  type Address,
  Bootstrap,
  HAProxyMessage,
  HAProxyMessageEncoder,
  HAProxyTLVType,
  peekClientHello,
  relay,
  SniHandler,
  type SocketChannel,
  TlsContext,
  TlsHandler,
} from 'millrace';

export interface Route {
  /** It gets a PROXY header first, which names the client. */
  readonly upstream: Address;
  /** The paths of a key and a certificate. Without them, TLS passes through to the upstream. */
  readonly terminate?: { readonly key: string; readonly cert: string };
}

/** By host name. */
export type Routes = Record<string, Route>;

const IDLE_TIMEOUT = 300_000;

const upstreams = new Map<string, Address>();
const contexts = new Map<string, TlsContext>();
/** It also answers a name that has no route, with the alert that tells the client so. */
const sni = new SniHandler((name = '') => contexts.get(name));

const bootstrap = new Bootstrap({
  // An upstream that speaks first is not read until the relay begins.
  options: { autoRead: false, connectTimeout: 5000 },
  initializer: ({ pipeline }) => pipeline.addLast(new HAProxyMessageEncoder()),
});

export function setup(routes: Routes): void {
  for (const [name, { upstream, terminate }] of Object.entries(routes)) {
    upstreams.set(name.toLowerCase(), upstream);
    if (terminate === undefined) continue;
    const [key, cert] = [terminate.key, terminate.cert].map((path) => readFileSync(path));
    contexts.set(name.toLowerCase(), new TlsContext({ isServer: true, key, cert }));
  }
}

function headerFor({ remoteAddress, localAddress }: SocketChannel, name: string): HAProxyMessage {
  return new HAProxyMessage({
    proxiedProtocol: remoteAddress?.family === 'IPv6' ? 'TCP6' : 'TCP4',
    sourceAddress: remoteAddress?.host,
    sourcePort: remoteAddress?.port,
    destinationAddress: localAddress?.host,
    destinationPort: localAddress?.port,
    tlvs: [{ type: HAProxyTLVType.AUTHORITY, content: name }],
  });
}

async function serve(client: SocketChannel): Promise<void> {
  const hello = await peekClientHello(client);
  if (hello === undefined) return client.abort();
  const name = hello.servername ?? '';
  const address = upstreams.get(name);
  if (address === undefined || contexts.has(name)) {
    // A client that fails its handshake costs the upstream nothing.
    await client.pipeline.addLast(sni).get(TlsHandler)!.handshakeFuture;
  }
  const upstream = await bootstrap.connect(address!);
  upstream.writeAndFlush(headerFor(client, name));
  const { aToB, bToA, cause } = await relay(client, upstream, { idleTimeout: IDLE_TIMEOUT });
  console.log(`${name}: ${aToB} bytes in, ${bToA} out${cause ? ` (${cause.message})` : ''}`);
}

export default async function initialize(client: SocketChannel): Promise<void> {
  try {
    await serve(client);
  } catch (error) {
    console.error(`${client.remoteAddress?.host}: ${(error as Error).message}`);
    client.reset(error as Error);
  }
}
