import { inspect } from 'node:util';
import type { InetAddress } from '../../channel';
import { normalizeHost } from '../../common';
import { interfaceIndex, interfaceName } from './interfaces';
import { formatIPv4, formatIPv6, parseIp } from './ip-text';

/** Peers choose the keys of the cache below, so it is emptied when it holds this many. */
const CACHE_LIMIT = 4096;
const parsed = new Map<string, IpAddress>();

const MAPPED_PREFIX = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff];

const words = new Int32Array(4);
const bytes = new Uint8Array(words.buffer);

function remember(host: string, address: IpAddress): IpAddress {
  if (parsed.size === CACHE_LIMIT) parsed.clear();
  parsed.set(host, address);
  return address;
}

/** The role of an address in a received datagram. */
export const enum Origin {
  Other,
  /** The datagram's sender. */
  Peer,
  /** The local address on which the datagram arrived. */
  Arrival,
}

/**
 * An IP address and a port, kept as the kernel's words, so that answering a datagram parses no text.
 * An IPv4 address is always held as such, never mapped into IPv6.
 */
export class IpAddress implements InetAddress {
  readonly family: 'IPv4' | 'IPv6';
  /** An own, enumerable property, so that a spread, `postMessage` and loggers keep it. */
  declare readonly host: string;
  declare readonly port: number;
  readonly #first: number;
  /** For IPv4, the address to answer from, which differs for broadcast and multicast. */
  readonly #second: number;
  readonly #third: number;
  readonly #fourth: number;
  readonly #scope: number;
  #ipv6Text: string | undefined;
  readonly #origin: Origin;

  /** IPv6 text costs too much to make for every sender, so it is made when it is first read. */
  static readonly #lazyHost: PropertyDescriptor = {
    enumerable: true,
    get(this: IpAddress): string {
      return (this.#ipv6Text ??= this.#formatIPv6());
    },
  };

  /** The four words are in network order. */
  constructor(
    isIPv4: boolean,
    port: number,
    first: number,
    second: number,
    third: number,
    fourth: number,
    scope: number,
    origin = Origin.Other,
  ) {
    this.family = isIPv4 ? 'IPv4' : 'IPv6';
    if (isIPv4) {
      words[0] = first;
      this.host = formatIPv4(bytes);
    } else {
      Object.defineProperty(this, 'host', IpAddress.#lazyHost);
    }
    this.port = port;
    this.#first = first;
    this.#second = second;
    this.#third = third;
    this.#fourth = fourth;
    this.#scope = scope;
    this.#origin = origin;
  }

  /**
   * `undefined` if `host` is not an IP address, and so may be a name. Space around it is ignored,
   * and so are the brackets that a URL puts around IPv6.
   */
  static parse(host: string, port: number): IpAddress | undefined {
    const known = parsed.get(host);
    if (known !== undefined) return known.withPort(port);
    const [text, ...zone] = normalizeHost(host).split('%');
    const raw = parseIp(text);
    if (raw === undefined || zone.length > (raw.length === 4 ? 0 : 1)) return undefined;
    const isMapped = MAPPED_PREFIX.every((byte, i) => raw[i] === byte);
    bytes.fill(0).set(isMapped ? raw.subarray(12) : raw);
    const scope = zone.length > 0 ? interfaceIndex(zone[0]) : 0;
    const [first, second, third, fourth] = words;
    const isIPv4 = raw.length === 4 || isMapped;
    const address = new IpAddress(isIPv4, port, first, second, third, fourth, scope);
    // An address with a zone is not cached, because an interface's name can be reassigned.
    return zone.length > 0 ? address : remember(host, address);
  }

  get isWildcard(): boolean {
    return (this.#first | this.#second | this.#third | this.#fourth) === 0;
  }

  /** Whether this is the sender of a received datagram. */
  get isPeer(): boolean {
    return this.#origin === Origin.Peer;
  }

  /** Whether this is the local address on which a datagram arrived. */
  get isArrival(): boolean {
    return this.#origin === Origin.Arrival;
  }

  /** The number of the interface that its zone names, or 0. */
  get scope(): number {
    return this.#scope;
  }

  // Getters, so that the words do not show where users print or compare an address.
  get first(): number {
    return this.#first;
  }

  get second(): number {
    return this.#second;
  }

  get third(): number {
    return this.#third;
  }

  get fourth(): number {
    return this.#fourth;
  }

  withPort(port: number): IpAddress {
    if (port === this.port) return this;
    // prettier-ignore
    return new IpAddress(
      this.family === 'IPv4', port, this.#first, this.#second, this.#third, this.#fourth, this.#scope,
    );
  }

  toJSON(): InetAddress {
    return { family: this.family, host: this.host, port: this.port };
  }

  [inspect.custom](): InetAddress {
    return this.toJSON();
  }

  #formatIPv6(): string {
    words.set([this.#first, this.#second, this.#third, this.#fourth]);
    const text = formatIPv6(bytes);
    if (this.#scope === 0) return text;
    return `${text}%${interfaceName(this.#scope)}`;
  }
}
