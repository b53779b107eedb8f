// Addresses to and from the text that Node's sockets take and give.
import { IpAddress, PathAddress } from '../../address';

/** That of a Unix socket which is not bound. */
export const UNNAMED = new PathAddress(Buffer.alloc(0));
/** In place of one that the system no longer tells. */
export const UNKNOWN = IpAddress.parse('0.0.0.0', 0)!;

/** A runtime has no address for a connection that was reset before anybody asked. */
export function fromText(
  host: string | undefined,
  port: number | undefined,
): IpAddress | undefined {
  if (host === undefined || port === undefined) return undefined;
  try {
    return IpAddress.parse(host, port);
  } catch {
    // Its zone names an interface that has gone since.
    return IpAddress.parse(host.split('%')[0], port);
  }
}

/** A socket of IPv6 reaches IPv4 through mapped addresses. */
export function toText({ family, host }: IpAddress, socketFamily: 'IPv4' | 'IPv6'): string {
  return family === 'IPv4' && socketFamily === 'IPv6' ? `::ffff:${host}` : host;
}
