import { normalizeHost } from '../common';

/** An address as users give it. `host` is an IP address or a name. */
export type Address =
  | { readonly host?: string; readonly port: number; readonly path?: undefined }
  | { readonly path: string; readonly host?: undefined; readonly port?: undefined };

export interface InetAddress {
  readonly family: 'IPv4' | 'IPv6';
  readonly host: string;
  readonly port: number;
  readonly path?: undefined;
}

export interface UnixAddress {
  readonly family: 'Unix';
  /** Starts with `\0` for an abstract name, and is empty for a socket that has no name. */
  readonly path: string;
  readonly host?: undefined;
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
