import { DecoderError } from '../errors';

/** The part of a PROXY header that is at fault. */
export type HAProxyField =
  | 'signature'
  | 'protocolVersion'
  | 'command'
  | 'proxiedProtocol'
  | 'length'
  | 'sourceAddress'
  | 'destinationAddress'
  | 'sourcePort'
  | 'destinationPort'
  | 'lineEnding'
  | 'tlvs'
  | 'checksum';

/** A PROXY header is malformed, too long or cut short. */
export class HAProxyProtocolError extends DecoderError {
  override readonly code: string = 'ERR_MILLRACE_HAPROXY_PROTOCOL';

  /** The message names both `field` and `reason`. */
  constructor(
    /** The part of the header that is at fault. */
    readonly field: HAProxyField,
    /** What is wrong with that part. */
    readonly reason: string,
  ) {
    super(`Bad ${field} in a PROXY header: ${reason}`);
  }
}

/** A connection did not send its whole PROXY header in time. */
export class HAProxyTimeoutError extends DecoderError {
  override readonly code: string = 'ERR_MILLRACE_HAPROXY_TIMEOUT';

  /** `timeout` is the limit that passed, in ms. */
  constructor(timeout: number) {
    super(`No whole PROXY header came within ${timeout} ms`);
  }
}
