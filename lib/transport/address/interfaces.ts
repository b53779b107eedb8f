// The numbers and names of network interfaces, for the zones of IPv6 addresses.
import { addon } from '../../addon';
import { InvalidArgumentError } from '../../common';

/** The number of an interface that is given by its name or its number. */
export function interfaceIndex(name: string): number {
  const index = /^\d{1,9}$/.test(name) ? Number(name) : addon.interfaceIndex(name) || undefined;
  if (index !== undefined) return index;
  throw new InvalidArgumentError('The interface', 'one that this machine has', name);
}

/** Its number, if it has no name. */
export function interfaceName(index: number): string {
  return addon.interfaceName(index) || String(index);
}
