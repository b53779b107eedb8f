import type { SecureContext } from 'node:tls';
import { createSecureContext, type Credentials, CredentialsCache } from '../credentials';
import type { TlsHandlerOptions } from '../options';
import { opaqueContent } from '../sessions';

const cache = new CredentialsCache(createSecureContext);

/** For each of the user's own contexts, the one scope that it has served, or null after a second. */
const onlyScopes = new WeakMap<SecureContext, string | null>();

export function nodeCredentials(options: TlsHandlerOptions): Credentials<SecureContext> {
  const context = options.secureContext;
  return context ? { context, ...opaqueContent(context) } : cache.get(options);
}

/** Makes the next socket of `context` begin and resume sessions in `scope` alone. */
export function enterScope(context: SecureContext, scope: string, isUsers: boolean): void {
  if (isUsers) {
    // It keeps its own id, which other threads may share, for as long as that is enough.
    if (!onlyScopes.has(context)) onlyScopes.set(context, scope);
    if (onlyScopes.get(context) === scope) return;
    onlyScopes.set(context, null);
  }
  (context.context as { setSessionIdContext(id: string): void }).setSessionIdContext(scope);
}
