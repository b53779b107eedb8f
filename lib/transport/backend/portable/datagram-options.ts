// Maps channel options and multicast groups to node:dgram.
import type { Socket } from 'node:dgram';
import { networkInterfaces } from 'node:os';
import type { ChannelOptions } from '../../../channel';
import { interfaceIndex, interfaceName, IpAddress, noSuchInterface } from '../../address';
import type { MembershipOptions } from '../backend';
import { parseMembership } from '../membership';
import { reworded } from './errors';

type Name = keyof ChannelOptions;
type Family = 'IPv4' | 'IPv6';

/** Node takes an interface as one of its IPv4 addresses, or for IPv6 as a zone. */
function interfaceText(nameOrAddress: string, family: Family): string {
  const address = IpAddress.parse(nameOrAddress, 0);
  if (address?.isWildcard && address.scope === 0) return family === 'IPv4' ? '0.0.0.0' : '::';
  if (address?.family === 'IPv4' && family === 'IPv4') return address.host;
  const entries = Object.entries(networkInterfaces());
  const owner = address?.scope
    ? interfaceName(address.scope)
    : address
      ? entries.find(([, own]) => own?.some((each) => each.address === address.host))?.[0]
      : nameOrAddress.trim();
  if (owner === undefined) throw noSuchInterface(nameOrAddress);
  const index = interfaceIndex(owner);
  if (family === 'IPv6') return `::%${interfaceName(index)}`;
  const own = entries.find(([name]) => interfaceIndex(name) === index)?.[1];
  const found = own?.find((each) => each.family === 'IPv4');
  if (found === undefined) throw noSuchInterface(nameOrAddress);
  return found.address;
}

function set(socket: Socket, family: Family, name: Name, value: never): unknown {
  switch (name) {
    case 'recvBufferSize':
      return socket.setRecvBufferSize(value);
    case 'sendBufferSize':
      return socket.setSendBufferSize(value);
    case 'ttl':
      return socket.setTTL(value);
    case 'broadcast':
      return socket.setBroadcast(value);
    case 'multicastTtl':
      return socket.setMulticastTTL(value);
    case 'multicastLoopback':
      return socket.setMulticastLoopback(value);
    case 'multicastInterface': {
      const isIPv4 = IpAddress.parse(value, 0)?.family === 'IPv4';
      return socket.setMulticastInterface(interfaceText(value, isIPv4 ? 'IPv4' : family));
    }
    default:
      return undefined;
  }
}

/** Does nothing for an option that Node does not have. */
export function applyOption(socket: Socket, family: Family, name: Name, all: ChannelOptions): void {
  try {
    if (all[name] !== undefined) set(socket, family, name, all[name] as never);
  } catch (error) {
    throw reworded(error, 'setsockopt', name);
  }
}

export function readOption(socket: Socket, name: Name): number | boolean | undefined {
  if (name === 'recvBufferSize') return socket.getRecvBufferSize();
  if (name === 'sendBufferSize') return socket.getSendBufferSize();
  return name === 'gso' || name === 'gro' ? false : undefined;
}

export function setMembership(
  socket: Socket,
  join: boolean,
  text: string,
  options: MembershipOptions,
): void {
  const { group, source } = parseMembership(join, text, options);
  const named = options.interface ?? (group.scope === 0 ? undefined : group.host);
  const via = named === undefined ? undefined : interfaceText(named, group.family);
  const [host] = group.host.split('%');
  try {
    if (source === undefined) socket[join ? 'addMembership' : 'dropMembership'](host, via);
    else if (join) socket.addSourceSpecificMembership(source.host, host, via);
    else socket.dropSourceSpecificMembership(source.host, host, via);
  } catch (error) {
    const isUnknown = (error as NodeJS.ErrnoException).code === 'ENODEV' && named !== undefined;
    if (isUnknown) throw noSuchInterface(named);
    throw reworded(error, join ? 'addMembership' : 'dropMembership', text);
  }
}
