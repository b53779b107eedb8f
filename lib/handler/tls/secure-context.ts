// Building a context parses keys and certificates, and a session can be resumed only on the context
// that began it. So handlers whose options have equal content share one.
import type * as Tls from 'node:tls';
import { loadTls } from './node-modules';
import { CONTEXT_RULES, type TlsHandlerOptions } from './options';
import { describeContext } from './sessions';

const MAX_CACHED = 64;
const NAMES = Object.keys(CONTEXT_RULES);

/** The most recently used comes first. */
const cache: { readonly key: unknown[]; readonly context: Tls.SecureContext }[] = [];

export function secureContextFor(options: TlsHandlerOptions): Tls.SecureContext {
  if (options.secureContext) return options.secureContext;
  const defaults = defaultsOfNode(options);
  const given = NAMES.map((name) => options[name as keyof typeof options]);
  const key = flatten([options.isServer === true, given], [...Object.values(defaults)]);
  const index = cache.findIndex((entry) => isSame(entry.key, key));
  if (index === 0) return cache[0].context;
  const [entry] =
    index > 0 ? cache.splice(index, 1) : [{ key: key.map(keep), context: create(options) }];
  if (index < 0) describeContext(entry.context, options, defaults);
  if (cache.unshift(entry) > MAX_CACHED) cache.pop();
  return entry.context;
}

function create(options: TlsHandlerOptions): Tls.SecureContext {
  // As `tls.Server` does.
  const defaults = options.isServer && { honorCipherOrder: true };
  return loadTls().createSecureContext({ ...defaults, ...options });
}

/** What a context takes from `node:tls` itself. A program can change each of these as it runs. */
function defaultsOfNode({ ca }: TlsHandlerOptions): Record<string, unknown> {
  const tls: typeof Tls & { getCACertificates?(): string[] } = loadTls();
  return {
    // It is the same array until the authorities change.
    ca: ca ? undefined : tls.getCACertificates?.(),
    ciphers: tls.DEFAULT_CIPHERS,
    ecdhCurve: tls.DEFAULT_ECDH_CURVE,
    minVersion: tls.DEFAULT_MIN_VERSION,
    maxVersion: tls.DEFAULT_MAX_VERSION,
  };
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
