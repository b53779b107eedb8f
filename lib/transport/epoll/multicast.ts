import { networkInterfaces } from 'node:os';
import { InvalidArgumentError } from '../../common/errors';
import { checkOptions, text } from '../../common/options';
import { checked } from '../errors';
import { interfaceIndex, IpAddress } from '../address/ip-address';
import type { Socket } from './socket';
import { Endpoint, Family, native } from './tables';

export interface MembershipOptions {
  /** The interface's name, or one of its addresses. By default the group's zone, or else the routing table, decides. */
  readonly interface?: string;
  /** Receive only what this address sends to the group. */
  readonly source?: string;
}

function literal(argument: string, host: string): IpAddress {
  const address = typeof host === 'string' ? IpAddress.parse(host, 0) : undefined;
  if (address === undefined) throw new InvalidArgumentError(argument, 'an IP address', host);
  return address;
}

/** The number of an interface that is given by name, address or zone. 0 leaves it to the kernel. */
function findInterface(nameOrAddress: string): number {
  const address = IpAddress.parse(nameOrAddress, 0);
  if (address === undefined) return interfaceIndex(nameOrAddress.trim());
  if (address.scope !== 0) return address.scope;
  if (address.isWildcard) return 0;
  const owner = Object.entries(networkInterfaces()).find(([, entries]) =>
    entries?.some((entry) => entry.address === address.host),
  );
  return interfaceIndex(owner?.[0] ?? address.host);
}

export function setMembership(
  socket: Socket,
  join: boolean,
  group: string,
  options: MembershipOptions,
): void {
  checkOptions(join ? 'joinGroup' : 'leaveGroup', options, { interface: text, source: text });
  const address = literal('group', group);
  const index = options.interface === undefined ? address.scope : findInterface(options.interface);
  address.write(native.addresses, 0);
  if (options.source === undefined) native.addresses[Endpoint.Words] = 0;
  else literal('source', options.source).write(native.addresses, Endpoint.Words);
  const result = native.setMembership(socket.fd, join ? 1 : 0, index);
  checked(result, join ? 'addMembership' : 'dropMembership', group);
}

export function setMulticastInterface(socket: Socket, nameOrAddress: string): void {
  const address = IpAddress.parse(nameOrAddress, 0);
  // An IPv4 address goes to the kernel as it is, which makes it the source as well.
  const word = address?.family === 'IPv4' ? address.word : undefined;
  const index = word === undefined ? findInterface(nameOrAddress) : 0;
  const result = native.setIPv4MulticastInterface(socket.fd, word ?? 0, index);
  checked(result, 'setsockopt', 'IP_MULTICAST_IF');
  if (socket.family === Family.IPv6 && word === undefined) socket.set('IPV6_MULTICAST_IF', index);
}
