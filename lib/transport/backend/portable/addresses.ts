// Addresses to and from the text that Node's sockets take and give.
import { IpAddress, PathAddress } from '../../address';

/** The address of an unbound Unix socket. */
export const UNNAMED = new PathAddress(Buffer.alloc(0));
/** Stands in for an address that the system no longer reports. */
export const UNKNOWN = IpAddress.parse('0.0.0.0', 0)!;

/** Returns `undefined` if Node has no address, as for a connection that was reset early. */
export function fromText(
  host: string | undefined,
  port: number | undefined,
): IpAddress | undefined {
  if (host === undefined || port === undefined) return undefined;
  try {
    return IpAddress.parse(host, port);
  } catch {
    // The address's zone names an interface that no longer exists.
    return IpAddress.parse(host.split('%')[0], port);
  }
}

/** An IPv6 socket reaches IPv4 hosts through mapped addresses. */
export function toText({ family, host }: IpAddress, socketFamily: 'IPv4' | 'IPv6'): string {
  return family === 'IPv4' && socketFamily === 'IPv6' ? `::ffff:${host}` : host;
}
