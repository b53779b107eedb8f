import { InvalidOptionError } from '../../common';
import { CONTEXT_RULES, meaningOf, type TlsHandlerOptions } from './options';

const ENGINE_KEY = ['privateKeyEngine', 'privateKeyIdentifier'];

/**
 * For each option, the others that give the same thing in another way. If one of them stayed, Node
 * would go on using it, or refuse the pair.
 *
 * No option replaces a `secureContext`. That also holds the trusted authorities, which must not
 * fall back to the defaults unnoticed, so the caller has to remove it by name.
 */
const REPLACES = new Map<string, readonly string[]>([
  ['pfx', ['key', 'cert', ...ENGINE_KEY, 'clientCertEngine']],
  ['cert', ['pfx', 'clientCertEngine']],
  ['key', ['pfx', ...ENGINE_KEY]],
  ['privateKeyIdentifier', ['pfx', 'key']],
  ['clientCertEngine', ['pfx', 'key', 'cert', ...ENGINE_KEY]],
  ['secureProtocol', ['minVersion', 'maxVersion']],
  ['minVersion', ['secureProtocol']],
  ['maxVersion', ['secureProtocol']],
  ['ALPNProtocols', ['ALPNCallback']],
  ['ALPNCallback', ['ALPNProtocols']],
  ['secureContext', Object.keys(CONTEXT_RULES)],
]);

/** The options of a `TlsContext` after an update. They have not been checked yet. */
export function applyChanges(
  current: TlsHandlerOptions,
  changes: Partial<TlsHandlerOptions>,
): TlsHandlerOptions {
  const kept: Record<string, unknown> = { ...current };
  for (const [name, value] of Object.entries(changes)) {
    if (meaningOf(name, value) === undefined) continue;
    for (const replaced of REPLACES.get(name) ?? []) delete kept[replaced];
  }
  const options = { ...kept, ...changes } as TlsHandlerOptions;
  // Node takes a key without a certificate, and the connection would then have no identity.
  if (
    current.pfx &&
    !options.pfx &&
    (options.key || options.privateKeyIdentifier) &&
    !options.cert
  ) {
    throw new InvalidOptionError('cert', 'TlsContext: option "cert" is needed to replace "pfx"');
  }
  return options;
}
