import { MillraceError } from '../common';
import type { HttpHeaders } from '../http';
import { DecoderError } from '../index';

/** The peer has broken the protocol or a limit. The connection closes with `closeCode`. */
export class WebSocketProtocolError extends DecoderError {
  /** Always `'ERR_MILLRACE_WEBSOCKET_PROTOCOL'`. */
  override readonly code: string = 'ERR_MILLRACE_WEBSOCKET_PROTOCOL';

  /** `message` is also the reason in the close frame. */
  constructor(
    /** 1002 for a bad frame, 1007 for bad UTF-8 or deflate data, and 1009 for a long message. */
    readonly closeCode: number,
    message: string,
  ) {
    super(message);
  }
}

/** A server has refused a WebSocket, answered wrongly, or not answered in time. */
export class WebSocketHandshakeError extends MillraceError {
  readonly code = 'ERR_MILLRACE_WEBSOCKET_HANDSHAKE';

  /** `problem` completes the sentence "The WebSocket handshake failed: …". */
  constructor(
    problem: string,
    /** The status of the server's response, if it sent one. */
    readonly status?: number,
    /** The headers of that response, such as `Location` or `Retry-After`. */
    readonly headers?: HttpHeaders,
  ) {
    super(`The WebSocket handshake failed: ${problem}`);
  }
}
