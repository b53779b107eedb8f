import { inspect } from 'node:util';
import type { InetAddress } from '../../channel';
import { InvalidArgumentError } from '../../common/errors';
import { formatIPv6, parseIp } from './ip-text';
import { Endpoint, Family, IS_ARRIVAL, native } from '../epoll/tables';

/** Peers choose the keys of the caches below, so each is emptied when it holds this many. */
const CACHE_LIMIT = 4096;
const parsed = new Map<string, IpAddress>();
const formatted = new Map<number, string>();

const MAPPED_PREFIX = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff];

const words = new Int32Array(4);
const bytes = new Uint8Array(words.buffer);

function remember<Key, Value>(cache: Map<Key, Value>, key: Key, value: Value): Value {
  if (cache.size === CACHE_LIMIT) cache.clear();
  cache.set(key, value);
  return value;
}

/** The number of a network interface that is given by its name or its number. */
export function interfaceIndex(name: string): number {
  const index = /^\d{1,9}$/.test(name) ? Number(name) : native.interfaceIndex(name) || undefined;
  if (index !== undefined) return index;
  throw new InvalidArgumentError('The interface', 'one that this machine has', name);
}

/**
 * An IP address and a port, kept as the kernel's words, so that answering a datagram makes no text.
 * An IPv4 address is always held as such, never mapped into IPv6.
 */
export class IpAddress implements InetAddress {
  readonly family: 'IPv4' | 'IPv6';
  readonly port: number;
  readonly #first: number;
  /** For IPv4, the address to answer from, which differs for broadcast and multicast. */
  readonly #second: number;
  readonly #third: number;
  readonly #fourth: number;
  readonly #scope: number;
  #host: string | undefined;
  #isPeer = false;
  #isArrival = false;

  private constructor(
    isIPv4: boolean,
    port: number,
    first: number,
    second: number,
    third: number,
    fourth: number,
    scope: number,
  ) {
    this.family = isIPv4 ? 'IPv4' : 'IPv6';
    this.port = port;
    this.#first = first;
    this.#second = second;
    this.#third = third;
    this.#fourth = fourth;
    this.#scope = scope;
  }

  /** From a row of a table. */
  static read(table: Int32Array, at: number, port = table[at] & 0xffff): IpAddress {
    const isIPv4 = table[at] >> 16 === (Family.IPv4 as number);
    const from = at + Endpoint.Address;
    const scope = table[at + Endpoint.Scope];
    // prettier-ignore
    return new IpAddress(
      isIPv4, port, table[from], table[from + 1], table[from + 2], table[from + 3], scope,
    );
  }

  /** The sender of a datagram, from a row of a table. */
  static readPeer(table: Int32Array, at: number): IpAddress {
    const address = IpAddress.read(table, at);
    address.#isPeer = true;
    return address;
  }

  /** The local address that a datagram came to, from a row of a table. */
  static readArrival(table: Int32Array, at: number, port: number): IpAddress {
    const address = IpAddress.read(table, at, port);
    address.#isArrival = true;
    return address;
  }

  /**
   * `undefined` if `host` is not an IP address, and so may be a name. Space around it is ignored,
   * and so are the brackets that a URL puts around IPv6.
   */
  static parse(host: string, port: number): IpAddress | undefined {
    const known = parsed.get(host);
    if (known !== undefined) return known.withPort(port);
    const [text, ...zone] = host
      .trim()
      .replace(/^\[(.*:.*)\]$/, '$1')
      .split('%');
    const raw = parseIp(text);
    if (raw === undefined || zone.length > (raw.length === 4 ? 0 : 1)) return undefined;
    const isMapped = MAPPED_PREFIX.every((byte, i) => raw[i] === byte);
    bytes.fill(0).set(isMapped ? raw.subarray(12) : raw);
    const scope = zone.length > 0 ? interfaceIndex(zone[0]) : 0;
    const [first, second, third, fourth] = words;
    const isIPv4 = raw.length === 4 || isMapped;
    const address = new IpAddress(isIPv4, port, first, second, third, fourth, scope);
    // An interface's name may come to mean another one.
    return zone.length > 0 ? address : remember(parsed, host, address);
  }

  get host(): string {
    return (this.#host ??= this.#format());
  }

  get isWildcard(): boolean {
    return (this.#first | this.#second | this.#third | this.#fourth) === 0;
  }

  /** Whether it came as the sender of a datagram. */
  get isPeer(): boolean {
    return this.#isPeer;
  }

  /** The number of the interface that its zone names, or 0. */
  get scope(): number {
    return this.#scope;
  }

  /** An IPv4 address as one word. */
  get word(): number {
    return this.#first;
  }

  withPort(port: number): IpAddress {
    if (port === this.port) return this;
    // prettier-ignore
    return new IpAddress(
      this.family === 'IPv4', port, this.#first, this.#second, this.#third, this.#fourth, this.#scope,
    );
  }

  /** Whether a row holds this address, with `port` in its tag. */
  isAt(table: Int32Array, at: number, port: number): boolean {
    const from = at + Endpoint.Address;
    if (table[from] !== this.#first || table[from + 1] !== this.#second) return false;
    if (this.family === 'IPv4') return table[at] === ((Family.IPv4 << 16) | port);
    return (
      table[at] === ((Family.IPv6 << 16) | port) &&
      table[from + 2] === this.#third &&
      table[from + 3] === this.#fourth &&
      table[at + Endpoint.Scope] === this.#scope
    );
  }

  write(table: Int32Array, at: number): void {
    const to = at + Endpoint.Address;
    table[to] = this.#first;
    if (this.family === 'IPv4') {
      table[at] = (Family.IPv4 << 16) | this.port;
      return;
    }
    table[at] = (Family.IPv6 << 16) | this.port;
    table[to + 1] = this.#second;
    table[to + 2] = this.#third;
    table[to + 3] = this.#fourth;
    table[at + Endpoint.Scope] = this.#scope;
  }

  /** Writes the address that an answer to a datagram that came here should leave from. */
  writeSource(table: Int32Array, at: number): void {
    this.write(table, at);
    table[at] = (table[at] & ~0xffff) | (this.#isArrival ? IS_ARRIVAL : 0);
    const to = at + Endpoint.Address;
    if (this.family === 'IPv4') {
      if (this.#second !== 0) table[to] = this.#second;
    } else if ((this.#first & 0xff) === 0xff) {
      // A group is no source. The kernel picks one, on the group's interface.
      table.fill(0, to, to + 4);
    }
  }

  toJSON(): InetAddress {
    return { family: this.family, host: this.host, port: this.port };
  }

  [inspect.custom](): InetAddress {
    return this.toJSON();
  }

  #format(): string {
    if (this.family === 'IPv4') {
      const word = (words[0] = this.#first);
      return formatted.get(word) ?? remember(formatted, word, bytes.subarray(0, 4).join('.'));
    }
    words.set([this.#first, this.#second, this.#third, this.#fourth]);
    const text = formatIPv6(bytes);
    if (this.#scope === 0) return text;
    return `${text}%${native.interfaceName(this.#scope) || this.#scope}`;
  }
}
