import { normalizeHost } from '../common';

/** An address as users give it. `host` is an IP address or a name. */
export type Address =
  | {
      /** Without it, a bind takes every address of the machine, and a connect goes to this machine. */
      readonly host?: string;
      /** From 0 to 65535. For a bind, 0 picks a free port. */
      readonly port: number;
      /** Only a Unix address has one. */
      readonly path?: undefined;
    }
  | {
      /** A Unix socket's file, or an abstract name that starts with `\0`. */
      readonly path: string;
      /** Only an IP address has one. */
      readonly host?: undefined;
      /** Only an IP address has one. */
      readonly port?: undefined;
    };

/** An IP address and a port, as the library returns them. */
export interface InetAddress {
  /** The version of IP that `host` is of. */
  readonly family: 'IPv4' | 'IPv6';
  /** The IP address as text. */
  readonly host: string;
  /** From 0 to 65535. */
  readonly port: number;
  /** Only a Unix address has one. */
  readonly path?: undefined;
}

/** A Unix socket's name, as the library returns it. */
export interface UnixAddress {
  /** Tells it from an IP address. */
  readonly family: 'Unix';
  /** Starts with `\0` for an abstract name, and is empty for a socket that has no name. */
  readonly path: string;
  /** Only an IP address has one. */
  readonly host?: undefined;
  /** Only an IP address has one. */
  readonly port?: undefined;
}

/** An address as the library returns it. It can be passed back wherever an address is wanted. */
export type SocketAddress = InetAddress | UnixAddress;

/** The address with the one form of its host that handlers and transports see. */
export function normalizeAddress(address: Address): Address {
  if (typeof address?.host !== 'string') return address;
  const host = normalizeHost(address.host);
  return host === address.host || host === '' ? address : { ...address, host };
}
