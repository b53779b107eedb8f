// Addresses as rows of the tables.
import { IpAddress, Origin, PathAddress, type Resolved } from '../../address';
import { Endpoint, Family, IS_ARRIVAL } from './tables';

export function familyOf({ family }: Pick<Resolved, 'family'>): Family {
  return family === 'IPv4' ? Family.IPv4 : family === 'IPv6' ? Family.IPv6 : Family.Unix;
}

export const isPathAt = (table: Int32Array, at: number): boolean =>
  table[at] >> 16 === (Family.Unix as number);

function pathField(table: Int32Array, at: number): Buffer {
  const start = table.byteOffset + 4 * (at + Endpoint.Address);
  return Buffer.from(table.buffer, start, table[at] & 0xffff);
}

export function readAddress(table: Int32Array, at: number): Resolved {
  return isPathAt(table, at) ? new PathAddress(pathField(table, at)) : readIp(table, at);
}

export function readIp(
  table: Int32Array,
  at: number,
  origin = Origin.Other,
  port = table[at] & 0xffff,
): IpAddress {
  const isIPv4 = table[at] >> 16 === (Family.IPv4 as number);
  const from = at + Endpoint.Address;
  const scope = table[at + Endpoint.Scope];
  // prettier-ignore
  return new IpAddress(
    isIPv4, port, table[from], table[from + 1], table[from + 2], table[from + 3], scope, origin,
  );
}

/** Whether a row holds `address`, with `port` in its tag. */
export function holdsIp(table: Int32Array, at: number, address: IpAddress, port: number): boolean {
  const from = at + Endpoint.Address;
  if (table[from] !== address.first || table[from + 1] !== address.second) return false;
  if (address.family === 'IPv4') return table[at] === ((Family.IPv4 << 16) | port);
  return (
    table[at] === ((Family.IPv6 << 16) | port) &&
    table[from + 2] === address.third &&
    table[from + 3] === address.fourth &&
    table[at + Endpoint.Scope] === address.scope
  );
}

export function holdsPath(table: Int32Array, at: number, { words, size }: PathAddress): boolean {
  if (table[at] !== ((Family.Unix << 16) | size)) return false;
  const from = at + Endpoint.Address;
  for (let i = 0; i < words.length; i++) if (table[from + i] !== words[i]) return false;
  return true;
}

/** Writes `address` to a row, or marks the row as empty. */
export function writeAddress(table: Int32Array, at: number, address: Resolved | undefined): void {
  const to = at + Endpoint.Address;
  if (address === undefined) {
    table[at] = Family.None;
  } else if (address.family === 'IPv4') {
    table[at] = (Family.IPv4 << 16) | address.port;
    table[to] = address.first;
  } else if (address.family === 'Unix') {
    table[at] = (Family.Unix << 16) | address.size;
    table.set(address.words, to);
  } else {
    table[at] = (Family.IPv6 << 16) | address.port;
    table[to] = address.first;
    table[to + 1] = address.second;
    table[to + 2] = address.third;
    table[to + 3] = address.fourth;
    table[at + Endpoint.Scope] = address.scope;
  }
}

/** Writes the source address for a reply to a datagram that arrived on `address`. */
export function writeSource(table: Int32Array, at: number, address: IpAddress | undefined): void {
  writeAddress(table, at, address);
  if (address === undefined) return;
  table[at] = (table[at] & ~0xffff) | (address.isArrival ? IS_ARRIVAL : 0);
  const to = at + Endpoint.Address;
  if (address.family === 'IPv4') {
    if (address.second !== 0) table[to] = address.second;
  } else if ((address.first & 0xff) === 0xff) {
    // A multicast address cannot be a source. The kernel picks one on the group's interface.
    table.fill(0, to, to + 4);
  }
}
