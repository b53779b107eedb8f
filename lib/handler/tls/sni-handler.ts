import type { ByteBuf } from '../../buffer';
import type {
  ChannelHandler,
  ChannelHandlerContext,
  Decodes,
  Encodes,
  StreamWritable,
} from '../../channel';
import {
  checkFunction,
  checkOptions,
  className,
  InvalidArgumentError,
  isAsync,
  milliseconds,
} from '../../common';
import type { ClientHello } from './client-hello';
import { matchNames } from './name-table';
import { Setup } from './setup';
import { TlsContext } from './tls-context';
import { TlsHandler } from './tls-handler';

/** Gives a server's context for the name that a client asks for, or `undefined` to refuse it. */
export type SniLookup = (
  servername: string | undefined,
  hello: ClientHello,
) => TlsContext | undefined | PromiseLike<TlsContext | undefined>;

/** Options for an {@link SniHandler}. */
export interface SniHandlerOptions {
  /**
   * How long the ClientHello and the lookup may take together, in ms. 10,000 by default; 0 is no
   * limit. If the chosen context has another `handshakeTimeout`, that one starts afterwards.
   */
  readonly handshakeTimeout?: number;
}

/**
 * TLS for a server of several host names. It puts a `TlsHandler` in its own place, whose context is
 * chosen by the client's ClientHello. That handler is there from the start, and holds writes until
 * the handshake is done.
 *
 * Its `servername` is the name that chose the context. A client that asks for another name in a
 * second hello is refused.
 *
 * A client for which there is no context is refused with the alert `unrecognized_name`.
 */
export class SniHandler implements ChannelHandler {
  /** Tells `chain().add()` which types the handler takes and gives. It has no value at run time. */
  declare readonly chainTypes?: Decodes<ByteBuf, ByteBuf, 'passed'> &
    Encodes<StreamWritable, ByteBuf>;
  /** One instance can serve many channels. */
  readonly sharable = true;

  readonly #setup: Setup;

  /** If `lookup` throws or rejects, the handshake fails with that error. */
  constructor(lookup: SniLookup, options: SniHandlerOptions = {}) {
    checkFunction('lookup', lookup);
    checkOptions('SniHandler', options, { handshakeTimeout: milliseconds });
    this.#setup = Setup.choosing(options.handshakeTimeout, (hello) => {
      const context = lookup(hello.servername, hello);
      return isAsync(context) ? Promise.resolve(context).then(setupOf) : setupOf(context);
    });
  }

  /**
   * Chooses among `contexts` by name, without regard to case. A key such as `'*.example.com'` covers
   * one label, and an exact name wins. Other clients get `fallback`, or else are refused. The object
   * is not copied, so you can add and delete names later. Write those in lower case.
   */
  static from(
    contexts: Readonly<Record<string, TlsContext>>,
    fallback?: TlsContext,
    options?: SniHandlerOptions,
  ): SniHandler {
    const find = matchNames(contexts, checkContext);
    if (fallback !== undefined) checkContext('fallback', fallback);
    return new SniHandler((name) => (name ? find(name) : undefined) ?? fallback, options);
  }

  /** Replaces itself with the connection's `TlsHandler`, which keeps a name that you have given. */
  handlerAdded({ pipeline, name, isRemoved }: ChannelHandlerContext): void {
    if (isRemoved) return;
    const handler = new TlsHandler(this.#setup);
    if (name.startsWith(`${className(this)}#`)) pipeline.replace(name, handler);
    else pipeline.replace(name, name, handler);
  }
}

function checkContext(what: string, context: TlsContext): void {
  if (context instanceof TlsContext && context.setup.options.isServer) return;
  // The value stays out of the message, since it may be options with a private key.
  const given = context instanceof TlsContext ? "a client's context" : typeof context;
  throw new InvalidArgumentError(what, 'a TlsContext with isServer: true', given);
}

function setupOf(context: TlsContext | undefined): Setup | undefined {
  if (context === undefined || context === null) return undefined;
  checkContext("The result of an SniHandler's lookup", context);
  return context.setup;
}
