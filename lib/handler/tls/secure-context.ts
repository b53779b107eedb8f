// Building a context parses keys and certificates, and a session can be resumed only on the context
// that began it. So handlers whose options have equal content share one.
import type * as Tls from 'node:tls';
import { CONTEXT_RULES, type TlsHandlerOptions } from './options';

const MAX_CACHED = 64;
const NAMES = Object.keys(CONTEXT_RULES);

/** The most recently used comes first. */
const cache: { readonly key: unknown[]; readonly context: Tls.SecureContext }[] = [];

/** Loading it takes milliseconds, which programs without TLS should not pay. */
export function loadTls(): typeof Tls {
  return process.getBuiltinModule('node:tls');
}

export function secureContextFor(options: TlsHandlerOptions): Tls.SecureContext {
  if (options.secureContext) return options.secureContext;
  // A session that began under one policy for client certificates must not resume under another.
  const policy = options.isServer ? [options.requestCert, options.rejectUnauthorized] : 'client';
  const key = flatten([policy, NAMES.map((name) => options[name as keyof typeof options])], []);
  const index = cache.findIndex((entry) => isSame(entry.key, key));
  if (index === 0) return cache[0].context;
  const [entry] =
    index > 0 ? cache.splice(index, 1) : [{ key: key.map(keep), context: create(options) }];
  if (cache.unshift(entry) > MAX_CACHED) cache.pop();
  return entry.context;
}

function create(options: TlsHandlerOptions): Tls.SecureContext {
  // As `tls.Server` does. OpenSSL resumes a session with a client certificate only under some id.
  const defaults = options.isServer && { honorCipherOrder: true, sessionIdContext: 'millrace' };
  return loadTls().createSecureContext({ ...defaults, ...options });
}

/** Lists the primitives and bytes in `value`, with enough of its shape to tell values apart. */
function flatten(value: unknown, parts: unknown[]): unknown[] {
  if (ArrayBuffer.isView(value)) {
    parts.push(Buffer.from(value.buffer, value.byteOffset, value.byteLength));
  } else if (Array.isArray(value)) {
    parts.push(Array, value.length);
    for (const item of value) flatten(item, parts);
  } else if (typeof value === 'object' && value !== null) {
    // An entry of `key` or `pfx`.
    const { pem, buf, passphrase } = value as Record<string, unknown>;
    parts.push(Object);
    flatten([pem, buf, passphrase], parts);
  } else {
    parts.push(value);
  }
  return parts;
}

/** The caller may overwrite its bytes later. */
function keep(part: unknown): unknown {
  return Buffer.isBuffer(part) ? Buffer.from(new Uint8Array(part).buffer) : part;
}

function isSame(kept: unknown[], given: unknown[]): boolean {
  if (kept.length !== given.length) return false;
  return kept.every((part, i) => {
    const other = given[i];
    return (
      part === other || (Buffer.isBuffer(part) && Buffer.isBuffer(other) && part.equals(other))
    );
  });
}
