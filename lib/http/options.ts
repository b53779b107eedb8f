import { constants } from 'node:buffer';
import { checkOptions, integer, milliseconds, type Rules } from '../common';

/** Options for an `HttpServerCodec`. Times are in milliseconds, and a time of 0 is no limit. */
export interface HttpServerCodecOptions {
  /** The most bytes in a request line with its headers, and in trailers. 16 KiB by default. */
  readonly maxHeadSize?: number;
  /** The most bytes in a body that is read whole, as by `json()`. 1 MiB by default. */
  readonly maxBodySize?: number;
  /** How long a head may take from its first byte, or from a new connection. 60,000 by default. */
  readonly headTimeout?: number;
  /** How long a request may take to arrive, with all of its body. 300,000 by default. */
  readonly requestTimeout?: number;
  /** How long a connection stays open between a response and the next request. 75,000 by default. */
  readonly keepAliveTimeout?: number;
}

/** @internal */
export type Settings = Required<HttpServerCodecOptions>;

const RULES: Rules<HttpServerCodecOptions> = {
  maxHeadSize: integer(16, 1024 * 1024),
  maxBodySize: integer(0, constants.MAX_LENGTH),
  headTimeout: milliseconds,
  requestTimeout: milliseconds,
  keepAliveTimeout: milliseconds,
};

/** @internal */
export function settingsOf(options: HttpServerCodecOptions): Settings {
  const {
    maxHeadSize = 16 * 1024,
    maxBodySize = 1024 * 1024,
    headTimeout = 60_000,
    requestTimeout = 300_000,
    keepAliveTimeout = 75_000,
  } = checkOptions('HttpServerCodec', options, RULES);
  return { maxHeadSize, maxBodySize, headTimeout, requestTimeout, keepAliveTimeout };
}
