// Node makes the context from the options, and the addon takes it over. So the defaults, the trust
// and the errors for bad keys are those of node:tls on this release, without being repeated here.
import { createSecureContext, type Credentials, CredentialsCache } from '../credentials';
import { loadCrypto } from '../node-modules';
import { type TlsHandlerOptions, toBuffer } from '../options';
import { isSealedDer } from '../sessions';
import { loadNativeTls, type NativeContext } from './binding';

const TICKET_KEYS_LENGTH = 80;

/** These options need a `TLSSocket`. A `secureContext` is here because sockets may share it. */
const NEEDS_SOCKET = ['secureContext', 'SNICallback', 'ALPNCallback', 'pskCallback', 'enableTrace'];

const isTraced = /--(tls[-_]keylog|trace[-_]tls)\b/.test(
  [...process.execArgv, process.env.NODE_OPTIONS].join(' '),
);

/** Node's object must live as long as ours, because it keeps a `privateKeyEngine` initialized. */
const secureContexts = new WeakMap<NativeContext, unknown>();

const cache = new CredentialsCache((options) => {
  const tls = loadNativeTls()!;
  let secureContext: unknown;
  const context = tls.adoptContext(() => (secureContext = createSecureContext(options)));
  if (context) secureContexts.set(context, secureContext);
  if (context && options.ticketKeys) {
    // OpenSSL's own tickets take longer keys than Node's.
    const { hkdfSync } = loadCrypto();
    const keys = hkdfSync('sha256', options.ticketKeys, '', 'tickets', TICKET_KEYS_LENGTH);
    tls.setTicketKeys(context, new Uint8Array(keys));
  }
  return context;
});

/** Why the native engine cannot do exactly what `options` ask for, if it cannot. */
export function obstacleIn(options: TlsHandlerOptions): string | undefined {
  const name = NEEDS_SOCKET.find((each) => options[each as keyof typeof options]);
  if (name) return `"${name}" needs node:tls`;
  if (isTraced) return '--tls-keylog and --trace-tls need node:tls';
  if (!options.isServer) {
    if (options.session && !isSealedDer(toBuffer(options.session))) {
      return 'the "session" is one of node:tls';
    }
    if (process.env.NODE_TLS_REJECT_UNAUTHORIZED === '0' && !('rejectUnauthorized' in options)) {
      return 'NODE_TLS_REJECT_UNAUTHORIZED needs node:tls';
    }
  }
  return loadNativeTls() ? undefined : 'it needs the addon, and a Node that exports OpenSSL 3';
}

/** For options without an obstacle. `undefined` if a patched `node:tls` makes no new context. */
export function nativeCredentials(
  options: TlsHandlerOptions,
): Credentials<NativeContext> | undefined {
  const credentials = cache.get(options);
  return credentials.context && (credentials as Credentials<NativeContext>);
}
