import type { ByteBuf, Chain, Channel, StreamWritable } from '../index';
import { checkStatus, CloseCode, type CloseStatus } from './close-status';
import type { Settings } from './options';
import { WebSocketProtocolHandler } from './protocol-handler';

/** A chain of messages. It reads text as a string and binary data as a `ByteBuf`, and writes both. */
export type WebSocketChain = Chain<string | ByteBuf, StreamWritable>;

/** What a WebSocket has beside its chain. */
export interface WebSocketConnection {
  /** The subprotocol that the handshake has chosen, or `''`. */
  readonly protocol: string;
  /** The extensions in use, as the server's `Sec-WebSocket-Extensions` has them, or `''`. */
  readonly extensions: string;
  /**
   * Resolves when the connection has closed, and never rejects. It has the peer's close frame, or ours
   * if the peer broke the protocol. Without either, the code is 1006.
   */
  readonly closed: Promise<CloseStatus>;
  /**
   * Closes behind all that has been sent, and behind the replies of running calls. `code` is 1000 by
   * default, and `reason` has at most 123 bytes. Only the first call counts.
   */
  close(code?: number, reason?: string): void;
}

/** Adds the protocol's handlers to a channel whose handshake is done. @internal */
export class Connection implements WebSocketConnection {
  readonly #handler: WebSocketProtocolHandler;

  constructor(
    channel: Channel,
    settings: Settings,
    readonly protocol: string,
    readonly extensions: string,
  ) {
    this.#handler = new WebSocketProtocolHandler(settings);
    channel.pipeline.addLast(this.#handler.decoder, this.#handler);
  }

  get closed(): Promise<CloseStatus> {
    return this.#handler.closed;
  }

  get close(): WebSocketConnection['close'] {
    return (code = CloseCode.Normal, reason = '') =>
      this.#handler.closeWith(checkStatus(code, reason));
  }
}
