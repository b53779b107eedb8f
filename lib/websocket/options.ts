import { constants } from 'node:buffer';
import {
  boolean,
  checkOptions,
  checkZlib,
  either,
  integer,
  milliseconds,
  object,
  rule,
  type Rules,
} from '../common';
import { isToken } from '../http/internal';
import type { DeflateSettings } from './deflate';

/** The details of permessage-deflate. The last four are the parameters of RFC 7692. */
export interface CompressionOptions {
  /** From 0, which only stores, to 9, which is the smallest and slowest. 6 by default. */
  readonly level?: number;
  /** Messages of fewer bytes are sent as they are. 64 by default. */
  readonly threshold?: number;
  /**
   * Whether the server compresses each message by itself. On by default in a server, which then keeps
   * no compressor for a connection, and compresses a topic's message once. Off by default in a client.
   */
  readonly serverNoContextTakeover?: boolean;
  /** Whether the client compresses each message by itself. Off by default. */
  readonly clientNoContextTakeover?: boolean;
  /** Limits the server's window to 2 to this power, from 8 to 15. */
  readonly serverMaxWindowBits?: number;
  /** Limits the client's window likewise. A server can do so only if the client offers that. */
  readonly clientMaxWindowBits?: number;
}

/** The options that servers and clients share. */
export interface WebSocketOptions {
  /** The subprotocols that this end speaks, the preferred one first. The server's order decides. */
  readonly protocols?: readonly string[];
  /** Whether to use permessage-deflate if the peer can. Off by default. */
  readonly compression?: boolean | CompressionOptions;
  /** The longest message to accept, in bytes and after inflating. 1 MiB by default. */
  readonly maxMessageSize?: number;
  /**
   * How often to ping, in ms. A peer that has sent nothing by the next ping is closed. 30,000 by
   * default, and 0 sends no pings.
   */
  readonly pingInterval?: number;
}

/** What an open connection goes by. @internal */
export interface Settings {
  readonly isServer: boolean;
  readonly maxMessageSize: number;
  readonly pingInterval: number;
  readonly deflate: DeflateSettings | undefined;
}

/** @internal */
export const COMMON_RULES: Rules<WebSocketOptions> = {
  protocols: rule(
    'an array of different names, each an HTTP token',
    (value) =>
      Array.isArray(value) &&
      value.every((name) => typeof name === 'string' && isToken(name)) &&
      new Set(value).size === value.length,
  ),
  compression: either(boolean, object),
  maxMessageSize: integer(1, constants.MAX_STRING_LENGTH),
  pingInterval: milliseconds,
};

const COMPRESSION_RULES: Rules<CompressionOptions> = {
  level: integer(0, 9),
  threshold: integer(0, Number.MAX_SAFE_INTEGER),
  serverNoContextTakeover: boolean,
  clientNoContextTakeover: boolean,
  serverMaxWindowBits: integer(8, 15),
  clientMaxWindowBits: integer(8, 15),
};

/** Checks the option `compression`. Returns `undefined` if it is off. @internal */
export function compressionOf(
  owner: string,
  { compression }: WebSocketOptions,
): CompressionOptions | undefined {
  if (!compression) return undefined;
  checkZlib(owner);
  if (compression === true) return {};
  return checkOptions(`${owner}'s compression`, compression, COMPRESSION_RULES);
}

/** @internal */
export function settingsOf(
  isServer: boolean,
  { maxMessageSize = 1024 * 1024, pingInterval = 30_000 }: WebSocketOptions,
  deflate: DeflateSettings | undefined,
): Settings {
  return { isServer, maxMessageSize, pingInterval, deflate };
}
