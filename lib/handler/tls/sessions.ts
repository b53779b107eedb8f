// A resumed handshake checks no certificate and asks no callback: it takes over the verdict of the
// handshake that began the session. So a session has a scope, which is a digest of all that went
// into that verdict, and resumes only where the scope is the same.
import type { SecureContext } from 'node:tls';
import { loadCrypto } from './node-modules';
import {
  CONTEXT_RULES,
  type TlsClientOptions,
  type TlsHandlerOptions,
  type TlsServerOptions,
} from './options';

/** A session that proves who the client is needs none of these again. */
const CLIENT_IDENTITY = ['key', 'cert', 'passphrase', 'privateKeyEngine', 'privateKeyIdentifier'];

/** Ends a session of ours, behind its scope. OpenSSL ignores what follows a session. */
const SEAL = Buffer.from('millrace scope');
const SCOPE_LENGTH = 32;

interface Description {
  readonly digest: string;
  /** Whether the user has said that sessions are to resume wherever the options are the same. */
  readonly isShared: boolean;
}

/** Of the contexts that were made from options. */
const descriptions = new WeakMap<SecureContext, Description>();
/** For each of the user's own contexts, the one scope that it has served, or null after a second. */
const onlyScopes = new WeakMap<SecureContext, string | null>();
const identities = new WeakMap<object, string>();

/** Notes what `context` was made from: `options`, and Node's `defaults` for what they leave out. */
export function describeContext(
  context: SecureContext,
  options: TlsHandlerOptions,
  defaults: object,
): void {
  const content = Object.keys(CONTEXT_RULES)
    .filter((name) => options.isServer || !CLIENT_IDENTITY.includes(name))
    .map((name) => options[name as keyof typeof options]);
  descriptions.set(context, {
    digest: digestOf([content, Object.values(defaults)]),
    isShared: options.ticketKeys !== undefined && options.sessionIdContext !== undefined,
  });
}

/** `servername` is what the client asks for, which matters if a callback sees it. */
export function serverScope(options: TlsServerOptions, servername: string | undefined): string {
  const { SNICallback, ALPNCallback, pskCallback, secureContext } = options;
  const isShared = descriptions.get(secureContext!)?.isShared;
  return digestOf([
    contentOf(secureContext!),
    options.requestCert === true,
    options.rejectUnauthorized !== false,
    options.ALPNProtocols,
    options.pskIdentityHint,
    [SNICallback, ALPNCallback, pskCallback].map((each) => (isShared ? !!each : identityOf(each))),
    servername,
  ]);
}

/** Makes the next socket of `context` begin and resume sessions in `scope` alone. */
export function enterScope(context: SecureContext, scope: string): void {
  if (!descriptions.has(context)) {
    // The user's context keeps its own id, which other threads may share, while that is enough.
    if (!onlyScopes.has(context)) onlyScopes.set(context, scope);
    if (onlyScopes.get(context) === scope) return;
    onlyScopes.set(context, null);
  }
  (context.context as { setSessionIdContext(id: string): void }).setSessionIdContext(scope);
}

export function clientScope(options: TlsClientOptions): string {
  return digestOf([
    contentOf(options.secureContext!),
    options.servername || options.host,
    options.minDHSize,
    [options.checkServerIdentity, options.pskCallback].map(identityOf),
  ]);
}

/** A session that a client may offer within `scope`, or nowhere if that is undefined. */
export function seal(session: Buffer, scope: string | undefined): Buffer {
  return Buffer.concat([session, Buffer.from(scope ?? ' '.repeat(SCOPE_LENGTH)), SEAL]);
}

/** What to offer of the `session` option. One that `node:tls` gave is left for that to judge. */
export function unseal(given: NodeJS.ArrayBufferView, scope: string): Buffer | undefined {
  const session = Buffer.from(given.buffer, given.byteOffset, given.byteLength);
  if (!session.subarray(-SEAL.length).equals(SEAL)) return session;
  const end = session.length - SEAL.length - SCOPE_LENGTH;
  const isInScope = session.toString('latin1', end, end + SCOPE_LENGTH) === scope;
  return isInScope ? session.subarray(0, end) : undefined;
}

function contentOf(context: SecureContext): string | undefined {
  return descriptions.get(context)?.digest ?? identityOf(context);
}

/** For what has no content to compare. Two closures of one source may trust different peers. */
function identityOf(value: object | undefined): string | undefined {
  if (value && !identities.has(value)) identities.set(value, loadCrypto().randomUUID());
  return value && identities.get(value);
}

function digestOf(parts: unknown[]): string {
  const hash = loadCrypto().createHash('sha256');
  return hash
    .update(JSON.stringify(plain(parts)))
    .digest('base64')
    .slice(0, SCOPE_LENGTH);
}

/** JSON has no form for most views of bytes. */
function plain(value: unknown): unknown {
  if (ArrayBuffer.isView(value)) {
    return { hex: Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString('hex') };
  }
  if (Array.isArray(value)) return value.map(plain);
  if (typeof value !== 'object' || value === null) return value;
  // An entry of `key` or `pfx`.
  const { pem, buf, passphrase } = value as Record<string, unknown>;
  return { entry: plain([pem, buf, passphrase]) };
}
