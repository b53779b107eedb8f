import { InvalidArgumentError, InvalidOptionError, object } from '../../common';
import type { TlsEngineName } from './engine';
import { checkTlsOptions, type TlsHandlerOptions, toBuffer } from './options';
import { Setup } from './setup';
import { applyChanges } from './update';

/**
 * The options of a `TlsHandler`, checked and built once for any number of connections on one
 * thread. It is Netty's `SslContext`: give it to `new TlsHandler(context)`.
 *
 * Handlers that are given options in place of a context share a cache of the 64 most recently used
 * sets of options. With more identities than that, keep a `TlsContext` for each.
 */
export class TlsContext {
  /** What new handlers get. @internal */
  setup: Setup;

  /** Throws if an option is invalid, or a key or certificate cannot be used. */
  constructor(options: TlsHandlerOptions = {}) {
    this.setup = prepare(options);
  }

  /** The engine that new handlers get. */
  get engine(): TlsEngineName {
    return this.setup.engineName;
  }

  /**
   * A pipeline reads this before it adds a handler. A context in place of its handler would leave
   * the connection in plain text. @internal
   */
  get sharable(): never {
    throw new InvalidArgumentError('handler', 'new TlsHandler(context)', this);
  }

  /**
   * Changes some options, such as `key` and `cert`, for the handlers that are made from now on. The
   * others stay, unless they give the same thing in another way, as `pfx` does. `undefined` removes
   * an option. If it throws, nothing has changed.
   *
   * For example, `key` and `cert` replace a `pfx`, and `minVersion` replaces `secureProtocol`. A
   * new `secureContext` replaces all the options that go into one. To stop using a `secureContext`,
   * pass `secureContext: undefined` together with everything that it held, including `ca`.
   */
  update(changes: Partial<TlsHandlerOptions>): void {
    if (!object.accepts(changes)) throw new InvalidArgumentError('changes', 'an object', changes);
    const options = applyChanges(this.setup.options, changes);
    if (!options.isServer !== !this.setup.options.isServer) {
      throw new InvalidOptionError('isServer', 'TlsContext: option "isServer" cannot be changed');
    }
    this.setup = prepare(options);
  }
}

function prepare(options: TlsHandlerOptions): Setup {
  const { secureContext, ...rest } = checkTlsOptions('TlsContext', options);
  return new Setup({ ...(copyOf(rest) as typeof rest), ...(secureContext && { secureContext }) });
}

/** The options are needed again for an update, and the caller may wipe its key meanwhile. */
function copyOf(value: unknown): unknown {
  if (ArrayBuffer.isView(value)) return Buffer.from(new Uint8Array(toBuffer(value)).buffer);
  if (Array.isArray(value)) return value.map(copyOf);
  if (!object.accepts(value)) return value;
  return Object.fromEntries(Object.entries(value!).map(([name, each]) => [name, copyOf(each)]));
}
