// The numbers and names of network interfaces, for the zones of IPv6 addresses.
import { networkInterfaces } from 'node:os';
import { addon } from '../../addon';
import { InvalidArgumentError } from '../../common';

/** The first index that we invent. Node reports real ones only with link-local addresses. */
const FIRST_MADE_UP = 2 ** 30;
const numbers = new Map<string, number>();

/** Replaces the addon's functions, using Node's list of the interfaces that have an address. */
const fromNode = {
  interfaceIndex(name: string): number {
    const all = networkInterfaces();
    if (!Object.hasOwn(all, name)) return 0;
    const told = all[name]?.find(({ scopeid }) => scopeid)?.scopeid;
    const asLoopback = all[name]?.[0].internal ? 1 : undefined;
    const index = told ?? asLoopback ?? numbers.get(name) ?? FIRST_MADE_UP + numbers.size;
    numbers.set(name, index);
    return index;
  },

  interfaceName(index: number): string {
    // Windows writes a zone as its number.
    if (process.platform === 'win32') return '';
    const names = Object.keys(networkInterfaces());
    return names.find((name) => fromNode.interfaceIndex(name) === index) ?? '';
  },
};

const system = addon ?? fromNode;

export function noSuchInterface(text: string): Error {
  return new InvalidArgumentError('The interface', 'one that this machine has', text);
}

/** The number of an interface that is given by its name or its number. */
export function interfaceIndex(name: string): number {
  const index = /^\d{1,9}$/.test(name) ? Number(name) : system.interfaceIndex(name) || undefined;
  if (index !== undefined) return index;
  throw noSuchInterface(name);
}

/** The interface's name, or its number if it has no name. */
export function interfaceName(index: number): string {
  return system.interfaceName(index) || String(index);
}
