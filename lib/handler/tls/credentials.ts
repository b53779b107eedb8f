// Building a context parses keys and certificates, and a session can be resumed only on the context
// that began it. So handlers whose options have equal content share one.
import type * as Tls from 'node:tls';
import { loadTls } from './node-modules';
import { CONTEXT_RULES, type TlsHandlerOptions, toBuffer } from './options';
import { type Content, describeContent } from './sessions';

const MAX_CACHED = 64;
const NAMES = Object.keys(CONTEXT_RULES);

/** The keys, certificates and trust of a set of options, in the form that one engine uses. */
export interface Credentials<Context> extends Content {
  readonly context: Context;
}

export class CredentialsCache<Context> {
  /** The most recently used comes first. */
  private readonly entries: { readonly key: unknown[]; readonly value: Credentials<Context> }[] =
    [];

  constructor(private readonly create: (options: TlsHandlerOptions) => Context) {}

  get(options: TlsHandlerOptions): Credentials<Context> {
    const { entries } = this;
    const defaults = defaultsOfNode(options);
    const given = NAMES.map((name) => options[name as keyof typeof options]);
    const key = flatten([options.isServer === true, given], [...defaults]);
    const index = entries.findIndex((entry) => isSame(entry.key, key));
    if (index > 0) entries.unshift(...entries.splice(index, 1));
    if (index < 0) {
      const value = { context: this.create(options), ...describeContent(options, defaults) };
      if (entries.unshift({ key: key.map(keep), value }) > MAX_CACHED) entries.pop();
    }
    return entries[0].value;
  }
}

export function createSecureContext(options: TlsHandlerOptions): Tls.SecureContext {
  // As `tls.Server` does.
  const defaults = options.isServer && { honorCipherOrder: true };
  return loadTls().createSecureContext({ ...defaults, ...options });
}

/** What a context takes from `node:tls` itself. A program can change each of these as it runs. */
function defaultsOfNode({ ca }: TlsHandlerOptions): unknown[] {
  const tls: typeof Tls & { getCACertificates?(): string[] } = loadTls();
  return [
    // It is the same array until the authorities change.
    ca ? undefined : tls.getCACertificates?.(),
    tls.DEFAULT_CIPHERS,
    tls.DEFAULT_ECDH_CURVE,
    tls.DEFAULT_MIN_VERSION,
    tls.DEFAULT_MAX_VERSION,
  ];
}

/** Lists the primitives and bytes in `value`, with enough of its shape to tell values apart. */
function flatten(value: unknown, parts: unknown[]): unknown[] {
  if (ArrayBuffer.isView(value)) {
    parts.push(toBuffer(value));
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
