// Addresses as node:dgram writes them: in the socket's family, so that an IPv4 peer of an IPv6
// socket is `::ffff:1.2.3.4`, and `1.2.3.4` is no address for that socket.
import type { AddressInfo, BlockList } from 'node:net';
import { IpAddress } from '../../transport/internal';

/** `undefined` unless `text` is an IP address of the family. */
export function parseFor(isIPv6: boolean, text: string, port: number): IpAddress | undefined {
  if (typeof text !== 'string' || text.includes(':') !== isIPv6) return undefined;
  try {
    return IpAddress.parse(text, port);
  } catch {
    // A zone that names no interface is ignored.
    return IpAddress.parse(text.split('%')[0], port);
  }
}

export function formatFor(isIPv6: boolean, address: IpAddress): string {
  return isIPv6 && address.family === 'IPv4' ? `::ffff:${address.host}` : address.host;
}

export function toAddressInfo(isIPv6: boolean, address: IpAddress): AddressInfo {
  const family = isIPv6 ? 'IPv6' : 'IPv4';
  return { address: formatFor(isIPv6, address), family, port: address.port };
}

export function isListed(list: BlockList | undefined, ip: string): boolean {
  return list !== undefined && list.check(ip, ip.includes(':') ? 'ipv6' : 'ipv4');
}
