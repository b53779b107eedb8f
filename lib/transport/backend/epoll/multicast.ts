import { networkInterfaces } from 'node:os';
import { UnsupportedOperationError } from '../../../common';
import { checked, ENODEV } from '../../errors';
import { interfaceIndex, IpAddress, noSuchInterface } from '../../address';
import type { MembershipOptions } from '../backend';
import { parseMembership } from '../membership';
import { writeAddress } from './address-rows';
import type { Socket } from './socket';
import { Endpoint, Family, native } from './tables';

/** The number of an interface that is given by name, address or zone. 0 leaves it to the kernel. */
function findInterface(nameOrAddress: string): number {
  const address = IpAddress.parse(nameOrAddress, 0);
  if (address === undefined) return interfaceIndex(nameOrAddress.trim());
  if (address.scope !== 0) return address.scope;
  if (address.isWildcard) return 0;
  const owner = Object.entries(listInterfaces(address.host)).find(([, entries]) =>
    entries?.some((entry) => entry.address === address.host),
  );
  if (owner === undefined) throw noSuchInterface(address.host);
  return interfaceIndex(owner[0]);
}

/** The list comes through a netlink socket, which a hardened service may not open. */
function listInterfaces(host: string): ReturnType<typeof networkInterfaces> {
  try {
    return networkInterfaces();
  } catch (cause) {
    const problem = `This process cannot list the interfaces to find the one that has ${host}`;
    throw Object.assign(new UnsupportedOperationError(`${problem}. Give its name`), { cause });
  }
}

/** `via` is an interface's number, or for an IPv4 group its IPv4 address. Returns 0 or -errno. */
export function changeMembership(
  socket: Socket,
  join: boolean,
  group: IpAddress,
  via: IpAddress | number,
  source: IpAddress | undefined,
): number {
  writeAddress(native.addresses, 0, group);
  writeAddress(native.addresses, Endpoint.Words, source);
  const [word, index] = typeof via === 'number' ? [0, via] : [via.first, 0];
  return native.setMembership(socket.fd, join ? 1 : 0, word, index);
}

/** The kernel can find an interface by address only if the address and the group are both IPv4. */
function interfaceFor(group: IpAddress, nameOrAddress: string | undefined): IpAddress | number {
  if (nameOrAddress === undefined) return group.scope;
  const address = IpAddress.parse(nameOrAddress, 0);
  const isForKernel = group.family === 'IPv4' && address?.family === 'IPv4' && !address.isWildcard;
  return isForKernel ? address : findInterface(nameOrAddress);
}

export function setMembership(
  socket: Socket,
  join: boolean,
  group: string,
  options: MembershipOptions,
): void {
  const { group: address, source } = parseMembership(join, group, options);
  const via = interfaceFor(address, options.interface);
  const result = changeMembership(socket, join, address, via, source);
  if (result === ENODEV && typeof via !== 'number') throw noSuchInterface(via.host);
  checked(result, join ? 'addMembership' : 'dropMembership', group);
}

export function setMulticastInterface(socket: Socket, nameOrAddress: string): void {
  const address = IpAddress.parse(nameOrAddress, 0);
  // An IPv4 address is passed unchanged, so the kernel also uses it as the source address.
  const word = address?.family === 'IPv4' ? address.first : undefined;
  const index = word === undefined ? findInterface(nameOrAddress) : 0;
  const result = native.setIPv4MulticastInterface(socket.fd, word ?? 0, index);
  checked(result, 'setsockopt', 'IP_MULTICAST_IF');
  if (socket.family === Family.IPv6 && word === undefined) socket.set('IPV6_MULTICAST_IF', index);
}
