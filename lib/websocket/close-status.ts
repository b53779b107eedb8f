// The payload of a close frame: RFC 6455, sections 5.5.1 and 7.4.
import { isUtf8 } from 'node:buffer';
import { InvalidArgumentError } from '../common';
import { WebSocketProtocolError } from './errors';

/** How a WebSocket has closed. */
export interface CloseStatus {
  /** The close code, such as 1000. It is 1005 if the frame had none, and 1006 if no frame came. */
  readonly code: number;
  /** The text that came with the code. It is often empty. */
  readonly reason: string;
}

/** @internal */
export const enum CloseCode {
  Normal = 1000,
  GoingAway = 1001,
  ProtocolError = 1002,
  NoStatus = 1005,
  Abnormal = 1006,
  InvalidData = 1007,
  TooBig = 1009,
  InternalError = 1011,
}

/** What the code leaves of a control frame's 125 bytes. */
const MAX_REASON_BYTES = 123;

/** The codes that IANA lists for use on the wire, and those for libraries and applications. */
function isSendable(code: number): boolean {
  if (code >= 3000) return code <= 4999;
  return (code >= 1000 && code <= 1003) || (code >= 1007 && code <= 1014);
}

/** Throws unless a close frame can carry these arguments of `close()`. @internal */
export function checkStatus(code: number, reason: string): CloseStatus {
  if (!Number.isInteger(code) || !isSendable(code)) {
    throw new InvalidArgumentError('code', '1000 to 1003, 1007 to 1014, or 3000 to 4999', code);
  }
  if (typeof reason !== 'string' || Buffer.byteLength(reason) > MAX_REASON_BYTES) {
    const expected = `a string of at most ${MAX_REASON_BYTES} bytes in UTF-8`;
    throw new InvalidArgumentError('reason', expected, reason);
  }
  return { code, reason };
}

/** @internal */
export function encodeStatus({ code, reason }: CloseStatus): Buffer {
  if (code === Number(CloseCode.NoStatus)) return Buffer.alloc(0);
  const payload = Buffer.alloc(2 + MAX_REASON_BYTES);
  payload.writeUInt16BE(code);
  return payload.subarray(0, 2 + payload.write(reason, 2));
}

/** @internal */
export function decodeStatus(payload: Buffer): CloseStatus {
  if (payload.length === 0) return { code: CloseCode.NoStatus, reason: '' };
  if (payload.length === 1) {
    throw new WebSocketProtocolError(CloseCode.ProtocolError, 'A close frame has half a code');
  }
  const code = payload.readUInt16BE();
  if (!isSendable(code)) {
    throw new WebSocketProtocolError(CloseCode.ProtocolError, `The close code ${code} is invalid`);
  }
  if (!isUtf8(payload.subarray(2))) {
    throw new WebSocketProtocolError(CloseCode.InvalidData, 'A close reason is not valid UTF-8');
  }
  return { code, reason: payload.toString('utf8', 2) };
}
