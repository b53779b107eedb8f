import type { ConnectionOptions, SecureContext, SecureContextOptions, TlsOptions } from 'node:tls';
import {
  boolean,
  callback,
  checkOptions,
  either,
  integer,
  InvalidOptionError,
  milliseconds,
  object,
  oneOf,
  rule,
  type Rule,
  text,
} from '../../common';
import { ENGINES, type TlsEngineName } from './engine';
import { loadTls } from './node-modules';

/** The options that TLS clients and servers share, including those of `tls.createSecureContext`. */
interface TlsCommonOptions extends Omit<SecureContextOptions, 'certificateCompression'> {
  /**
   * The algorithms that may compress certificates, on the releases of Node that have this option.
   *
   * `certificateCompression` needs Node 24.19, 26.4 or later. On an older release the constructor
   * throws.
   */
  readonly certificateCompression?: readonly ('zlib' | 'brotli' | 'zstd')[] | undefined;
  /** Forces an engine. By default it is `'native'`, unless that cannot honour an option. */
  readonly engine?: TlsEngineName;
  /**
   * A context from `tls.createSecureContext`, to use instead of `key`, `cert`, `ca` and the like.
   *
   * With `requestCert`, a `secureContext` needs a `sessionIdContext` of its own. If there is also
   * an `SNICallback`, its sessions resume only on the thread that began them.
   */
  readonly secureContext?: SecureContext;
  /** The application protocols on offer, the preferred one first. */
  readonly ALPNProtocols?: readonly string[] | Uint8Array;
  /** Whether a certificate that cannot be verified fails the handshake. On by default. */
  readonly rejectUnauthorized?: boolean;
  /** Prints a trace of the TLS records to stderr, as in `node:tls`. Off by default. */
  readonly enableTrace?: boolean;
  /** How long the handshake may take once connected, in ms. 10,000 by default; 0 is no limit. */
  readonly handshakeTimeout?: number;
  /** How long `close()` may take in all, in ms. 3,000 by default; 0 is no limit. */
  readonly closeTimeout?: number;
  /** Whether input that ends without close_notify is an error. Off by default. */
  readonly requireCloseNotify?: boolean;
}

/**
 * Options for the server's end of a connection. Most are those of `tls.createServer`.
 *
 * - `allowPartialTrustChain` also applies to a server's check of its clients, whereas
 *   `tls.createServer` ignores the option.
 * - A client's certificate with a bad signature. The native engine reports
 *   `CERT_SIGNATURE_FAILURE`. `node:tls` and the `'node'` engine may instead fail with an
 *   `ERR_SSL_` code, even with `rejectUnauthorized: false`.
 * - `requestCert` with `pskCallback`. Recent releases of Node want a certificate even from a client
 *   that has a pre-shared key, and millrace follows the Node that runs it. In TLS 1.3 with
 *   `rejectUnauthorized: false`, a key alone never makes a client `authorized`.
 */
export interface TlsServerOptions
  extends
    TlsCommonOptions,
    Pick<
      TlsOptions,
      'requestCert' | 'SNICallback' | 'ALPNCallback' | 'pskCallback' | 'pskIdentityHint'
    > {
  /** Makes this the server's end, which waits for the client to start the handshake. */
  readonly isServer: true;
}

/**
 * Options for the client's end of a connection. Most are those of `tls.connect`.
 *
 * - `checkServerIdentity` must not be async. A throw from it counts as a wrong name, which
 *   `rejectUnauthorized: false` lets pass.
 * - A `session` that came from `node:tls` is left for Node to judge. Older releases resume it under
 *   any name without a check, so offer it only to the server that it came from.
 */
export interface TlsClientOptions
  extends
    TlsCommonOptions,
    Pick<ConnectionOptions, 'checkServerIdentity' | 'session' | 'minDHSize' | 'pskCallback'> {
  /** False or absent for a client, which starts the handshake. */
  readonly isServer?: false;
  /** The name to ask for and to verify. By default it is `host`; `''` asks for none. */
  readonly servername?: string;
  /** The name or IP address of the server. By default, what the channel was told to connect to. */
  readonly host?: string;
}

/** Options for a `TlsHandler` or a `TlsContext`. `isServer` chooses between the two kinds. */
export type TlsHandlerOptions = TlsServerOptions | TlsClientOptions;

/** What may differ between the clients that share a `TlsContext`. */
export type TlsPeerOptions = Pick<TlsClientOptions, 'servername' | 'host' | 'session'>;

const bytes = rule('a Buffer', (value) => ArrayBuffer.isView(value));
const material = either(text, bytes, rule('an array of them', Array.isArray));

/** The options that go into a secure context. Node checks their content. */
export const CONTEXT_RULES: Readonly<Record<string, Rule>> = {
  key: material,
  cert: material,
  ca: material,
  pfx: material,
  crl: material,
  passphrase: text,
  allowPartialTrustChain: boolean,
  certificateCompression: rule('an array of names', Array.isArray),
  ciphers: text,
  sigalgs: text,
  dhparam: either(text, bytes),
  ecdhCurve: text,
  honorCipherOrder: boolean,
  minVersion: text,
  maxVersion: text,
  secureOptions: rule('an integer', Number.isInteger),
  secureProtocol: text,
  sessionIdContext: text,
  sessionTimeout: integer(0, 2 ** 31 - 1),
  ticketKeys: bytes,
  clientCertEngine: text,
  privateKeyEngine: text,
  privateKeyIdentifier: text,
};

const isProtocol = (name: unknown): boolean =>
  typeof name === 'string' && name !== '' && Buffer.byteLength(name) <= 255;

/** The names as they are sent: each behind its length, which is not 0. */
function isProtocolList(view: unknown): boolean {
  if (!ArrayBuffer.isView(view)) return false;
  const list = toBuffer(view);
  let at = 0;
  while (list[at] > 0) at += 1 + list[at];
  return at === list.length;
}

const COMMON_RULES: Readonly<Record<string, Rule>> = {
  isServer: boolean,
  engine: oneOf(...ENGINES),
  ...CONTEXT_RULES,
  secureContext: rule(
    'from tls.createSecureContext',
    (value) => object.accepts(value) && object.accepts((value as SecureContext).context),
  ),
  ALPNProtocols: either(
    rule(
      'an array of names of 1 to 255 bytes',
      (value) => Array.isArray(value) && value.every(isProtocol),
    ),
    rule('a Buffer of such names, each behind its length', isProtocolList),
  ),
  rejectUnauthorized: boolean,
  pskCallback: callback,
  enableTrace: boolean,
  handshakeTimeout: milliseconds,
  closeTimeout: milliseconds,
  requireCloseNotify: boolean,
};

const SERVER_RULES = {
  ...COMMON_RULES,
  requestCert: boolean,
  SNICallback: callback,
  ALPNCallback: callback,
  pskIdentityHint: text,
};

const PEER_RULES = { servername: text, host: text, session: bytes };

const CLIENT_RULES = {
  ...COMMON_RULES,
  ...PEER_RULES,
  checkServerIdentity: callback,
  minDHSize: integer(1, 2 ** 31 - 1),
};

const IDENTITIES = ['cert', 'pfx', 'secureContext', 'SNICallback', 'pskCallback'];

/** What `node:tls` takes `null` for. For the options that are not here, it means "not given". */
const NULLS: Readonly<Record<string, unknown>> = {
  honorCipherOrder: false,
  rejectUnauthorized: true,
  // These refuse it, as do the options that are added here.
  ecdhCurve: null,
  checkServerIdentity: null,
  minDHSize: null,
  engine: null,
  handshakeTimeout: null,
  closeTimeout: null,
  requireCloseNotify: null,
};

/** Node also lets these be `false`, as in `ca: isPrivate && ca`. */
const MAY_BE_FALSE = ['key', 'cert', 'ca'];

/** The value that counts for an option, which is `undefined` if Node takes it as not given. */
export function meaningOf(name: string, value: unknown): unknown {
  if (value === null) return NULLS[name];
  return value === false && MAY_BE_FALSE.includes(name) ? undefined : value;
}

export function toBuffer(view: ArrayBufferView): Buffer {
  return Buffer.from(view.buffer, view.byteOffset, view.byteLength);
}

/** Returns a copy without the options that are `undefined`, which would hide Node's defaults. */
function check(owner: string, options: object, rules: Record<string, Rule>): TlsHandlerOptions {
  if (!object.accepts(options) || Array.isArray(options)) checkOptions(owner, options, {});
  const given: Record<string, unknown> = { ...options };
  for (const name in rules) {
    const value = (options as typeof given)[name];
    if (value !== undefined) given[name] = meaningOf(name, value);
  }
  // The usual message shows the value, which here may be a private key.
  for (const name of ['key', 'pfx', 'passphrase', 'ticketKeys', 'session']) {
    if (given[name] === undefined || (rules[name]?.accepts(given[name]) ?? true)) continue;
    throw new InvalidOptionError(
      name,
      `${owner}: option "${name}" must be ${rules[name].expected}`,
    );
  }
  checkOptions(owner, given, rules);
  return Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined));
}

/** For a handler whose other options are those of a `TlsContext`. A server has none. */
export function checkPeerOptions(options: TlsPeerOptions, isServer: boolean): TlsPeerOptions {
  return check('TlsHandler (with a TlsContext)', options, isServer ? {} : PEER_RULES) as object;
}

export function checkTlsOptions(kind: string, options: TlsHandlerOptions): TlsHandlerOptions {
  const isServer = options?.isServer === true;
  const owner = `${kind} (${isServer ? 'server' : 'client'})`;
  const checked = check(owner, options, isServer ? SERVER_RULES : CLIENT_RULES);
  const names = Object.keys(checked);
  const has = (name: string): boolean => name in checked;
  const refuse = (name: string, reason: string): never => {
    throw new InvalidOptionError(name, `${owner}: option "${name}" ${reason}`);
  };
  const ignored = has('secureContext') && names.find((name) => name in CONTEXT_RULES);
  if (ignored) refuse(ignored, 'has no effect beside "secureContext", and belongs in that');
  // Node added the function together with the option. An older release would ignore the option.
  if (has('certificateCompression') && !('getCertificateCompressionAlgorithms' in loadTls())) {
    refuse('certificateCompression', 'needs a newer release of Node');
  }
  if (has('ALPNCallback') && has('ALPNProtocols')) {
    refuse('ALPNCallback', 'cannot be combined with "ALPNProtocols"');
  }
  if (has('cert') && !has('key') && !has('privateKeyIdentifier')) {
    refuse('key', 'is needed with "cert"');
  }
  if (isServer && !IDENTITIES.some(has)) {
    refuse('cert', `is needed, or else one of: ${IDENTITIES.slice(1).join(', ')}`);
  }
  return checked;
}
