import type { SecureContext, TLSSocket } from 'node:tls';
import { createSecureContext, type Credentials, CredentialsCache } from '../credentials';
import type { TlsHandlerOptions, TlsServerOptions } from '../options';
import { opaqueContent } from '../sessions';

interface NativeContext {
  /** Deno lacks it. */
  setSessionIdContext?(id: string): void;
}

const MAX_VERIFIED = 10_000;

const cache = new CredentialsCache(createSecureContext);

/** For each of the user's own contexts, the one scope that it has served, or null after a second. */
const onlyScopes = new WeakMap<SecureContext, string | null>();

export function nodeCredentials(options: TlsHandlerOptions): Credentials<SecureContext> {
  const context = options.secureContext;
  return context ? { context, ...opaqueContent(context) } : cache.get(options);
}

/** Makes the next socket of `context` begin and resume sessions in `scope` alone. */
export function enterScope(
  context: SecureContext,
  scope: string,
  options: TlsServerOptions,
  nameChoosesTrust: boolean,
): void {
  if (context === options.secureContext) {
    // The user's context keeps its own id, which other threads may share, while it serves one scope.
    // That is unsafe if the name chooses whom to trust, since another thread may serve another name.
    if (!nameChoosesTrust && !onlyScopes.has(context)) onlyScopes.set(context, scope);
    if (onlyScopes.get(context) === scope) return;
    onlyScopes.set(context, null);
  }
  (context.context as NativeContext).setSessionIdContext?.(scope);
}

/** Where contexts have no scopes: the certificates that each scope has verified, the oldest first. */
const verified = new Set<string>();

/**
 * Whether a client that the runtime calls verified was so by this scope's trust. Deno resumes the
 * sessions of any server in the process, and does not look at the certificate again.
 */
export function isVerifiedIn(context: SecureContext, scope: string, socket: TLSSocket): boolean {
  if ((context.context as NativeContext).setSessionIdContext) return true;
  const { fingerprint256 } = socket.getPeerCertificate();
  const key = `${scope} ${fingerprint256}`;
  if (socket.isSessionReused()) return Boolean(fingerprint256) && verified.has(key);
  verified.delete(key);
  verified.add(key);
  if (verified.size > MAX_VERIFIED) verified.delete(verified.values().next().value!);
  return true;
}
