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
  toBuffer,
} from './options';

/** A session that proves who the client is needs none of these again. */
const CLIENT_IDENTITY = ['key', 'cert', 'passphrase', 'privateKeyEngine', 'privateKeyIdentifier'];

/** Ends a session of ours, behind its scope. OpenSSL ignores what follows a session. */
const SEAL = Buffer.from('millrace scope');
const SCOPE_LENGTH = 32;

/** What a secure context brings to a scope. */
export interface Content {
  readonly digest: string;
  /** Whether the user has said that sessions are to resume wherever the options are the same. */
  readonly isShared: boolean;
}

const identities = new WeakMap<object, string>();

/** Of a context that is made from `options`, and Node's `defaults` for what they leave out. */
export function describeContent(options: TlsHandlerOptions, defaults: unknown[]): Content {
  const given = Object.keys(CONTEXT_RULES)
    .filter((name) => options.isServer || !CLIENT_IDENTITY.includes(name))
    .map((name) => options[name as keyof typeof options]);
  return {
    digest: digestOf([given, defaults]),
    isShared: options.ticketKeys !== undefined && options.sessionIdContext !== undefined,
  };
}

/** Of a context that the user has made, and that nothing can be read from. */
export function opaqueContent(context: SecureContext): Content {
  return { digest: identityOf(context)!, isShared: false };
}

/** `servername` is what the client asks for, which matters if a callback sees it. */
export function serverScope(
  { digest, isShared }: Content,
  options: TlsServerOptions,
  servername?: string,
): string {
  const { SNICallback, ALPNCallback, pskCallback } = options;
  return digestOf([
    digest,
    options.requestCert === true,
    options.rejectUnauthorized !== false,
    options.ALPNProtocols,
    options.pskIdentityHint,
    [SNICallback, ALPNCallback, pskCallback].map((each) => (isShared ? !!each : identityOf(each))),
    servername,
  ]);
}

export function clientScope({ digest }: Content, options: TlsClientOptions): string {
  return digestOf([
    digest,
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
export function unseal(session: Buffer, scope: string): Buffer | undefined {
  if (!session.subarray(-SEAL.length).equals(SEAL)) return session;
  const end = session.length - SEAL.length - SCOPE_LENGTH;
  const isInScope = session.toString('latin1', end, end + SCOPE_LENGTH) === scope;
  return isInScope ? session.subarray(0, end) : undefined;
}

/** Whether a handler gave the session, and it is OpenSSL's DER and not some form of Node's. */
export function isSealedDer(session: Buffer): boolean {
  return session[0] === 0x30 && session.subarray(-SEAL.length).equals(SEAL);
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
    return { hex: toBuffer(value).toString('hex') };
  }
  if (Array.isArray(value)) return value.map(plain);
  if (typeof value !== 'object' || value === null) return value;
  // An entry of `key` or `pfx`.
  const { pem, buf, passphrase } = value as Record<string, unknown>;
  return { entry: plain([pem, buf, passphrase]) };
}
