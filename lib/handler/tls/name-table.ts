import { domainToASCII } from 'node:url';
import { isMap } from 'node:util/types';
import { describe, InvalidArgumentError, object } from '../../common';
import { toHostName } from './client-hello';

type Table<Value> = Readonly<Record<string, Value>>;

const WILDCARD = '*.';

/**
 * For each table that has been checked, its keys by the form in which names are compared. Programs
 * pass one table for every connection, and a check of all its names would outweigh the handshake.
 */
const spellings = new WeakMap<object, Map<string, string>>();

/**
 * Returns a function that finds a host name in `table`, or else the wildcard for its first label.
 * It reads the table as it is then. Throws if a key is no name, or if `checkValue` throws.
 */
export function matchNames<Value>(
  table: Table<Value>,
  checkValue: (name: string, value: Value) => void,
): (name: string) => Value | undefined {
  const keys = spellings.get(table) ?? checkTable(table, checkValue);
  const get = (key: string | undefined): Value | undefined =>
    key !== undefined && Object.hasOwn(table, key) ? table[key] : undefined;
  const find = (name: string): Value | undefined => get(name) ?? get(keys.get(name));
  return (name) => {
    const dot = name.indexOf('.');
    return find(name) ?? (dot < 0 ? undefined : find(WILDCARD + name.slice(dot + 1)));
  };
}

function checkTable<Value>(
  table: Table<Value>,
  checkValue: (name: string, value: Value) => void,
): Map<string, string> {
  if (!object.accepts(table) || Array.isArray(table) || isMap(table)) {
    throw new InvalidArgumentError('contexts', 'an object whose keys are host names', table);
  }
  const keys = new Map<string, string>();
  for (const [key, value] of Object.entries(table)) {
    const name = normalize(key);
    if (keys.has(name)) {
      const expected = `a name that differs from ${describe(keys.get(name))}`;
      throw new InvalidArgumentError('Each key of contexts', expected, key);
    }
    checkValue(`The value of ${describe(key)}`, value);
    keys.set(name, key);
  }
  spellings.set(table, keys);
  return keys;
}

/** Clients send an international name in its ASCII form. */
function normalize(key: string): string {
  const prefix = key.startsWith(WILDCARD) ? WILDCARD : '';
  const host = key.slice(prefix.length);
  const name = toHostName(host) ?? (/^[ -~]*$/.test(host) ? '' : toHostName(domainToASCII(host)));
  if (name) return prefix + name;
  throw new InvalidArgumentError('Each key of contexts', "a host name, or '*.' and one", key);
}
