// Converts addresses between the public form and the kernel's.
import type { Address, SocketAddress, UnixAddress } from '../../channel';
import { checkInteger, InvalidArgumentError, normalizeHost } from '../../common';
import { bytesOfText } from '../../buffer/internal';
import { IpAddress } from './ip-address';

/** The size of `sun_path`, at which Node would cut a path short. On Windows, that of a pipe's name. */
const MAX_PATH = process.platform === 'linux' ? 108 : process.platform === 'win32' ? 256 : 103;

/** Cached, because a client tends to send every datagram to the same path. */
let lastParsed: PathAddress | undefined;

/** The name of a Unix socket. It keeps its bytes, since a peer's need not be valid UTF-8. */
export class PathAddress implements UnixAddress {
  readonly family = 'Unix';
  readonly path: string;
  readonly #size: number;
  readonly #words: Int32Array;

  /** Copies `bytes`. */
  constructor(bytes: Buffer) {
    this.path = bytes.toString();
    this.#size = bytes.length;
    this.#words = new Int32Array(Math.ceil(bytes.length / 4));
    bytes.copy(new Uint8Array(this.#words.buffer));
  }

  static parse(path: string): PathAddress {
    if (lastParsed?.path === path) return lastParsed;
    if (typeof path !== 'string' || path === '') {
      const expected = 'the name of a Unix socket (one that is not bound has none)';
      throw new InvalidArgumentError('path', expected, path);
    }
    const bytes = bytesOfText(path);
    if (bytes.length > MAX_PATH) {
      const expected = `at most ${MAX_PATH} bytes long, not ${bytes.length}`;
      throw new InvalidArgumentError('path', expected, path);
    }
    // The kernel would cut a file's name short at a null byte.
    if (bytes[0] !== 0 && bytes.includes(0)) {
      throw new InvalidArgumentError('path', 'free of null bytes unless it starts with one', path);
    }
    return (lastParsed = new PathAddress(bytes));
  }

  /** In bytes. */
  get size(): number {
    return this.#size;
  }

  /** The path's bytes, padded with zeros. */
  get words(): Int32Array {
    return this.#words;
  }
}

/** An address that the kernel can be given. */
export type Resolved = IpAddress | PathAddress;

/** A host that has yet to be looked up. */
export class HostName {
  constructor(
    readonly host: string,
    readonly port: number,
  ) {}
}

/** A frozen plain object, which can be spread, compared and sent to another thread. */
export function toPlain(address: Resolved): SocketAddress {
  return Object.freeze(address instanceof IpAddress ? address.toJSON() : { ...address });
}

/** Checks an address that a user gave. Without `defaultHost` it must have a host or a path. */
export function parseAddress(address: Address, defaultHost?: string): Resolved | HostName {
  if (address instanceof IpAddress) return address;
  if (address instanceof PathAddress && address.path !== '') return address;
  if (typeof address !== 'object' || address === null) {
    throw new InvalidArgumentError('address', '{ host, port } or { path }', address);
  }
  if (address.path !== undefined) {
    if (address.port === undefined && address.host === undefined) {
      return PathAddress.parse(address.path);
    }
    throw new InvalidArgumentError('address', '{ host, port } or { path }, not both', address);
  }
  if (address.port === undefined && 'fd' in address) {
    const expected = '{ host, port } or { path } here, where no socket can be adopted';
    throw new InvalidArgumentError('address', expected, address);
  }
  const port = checkInteger('port', address.port, 0, 65535);
  // Node's addresses call the host `address`, and a copy that has a `family` but no host has lost
  // it. A default host would hide either mistake.
  const host =
    address.host ?? ('address' in address || 'family' in address ? undefined : defaultHost);
  if (typeof host !== 'string') throw new InvalidArgumentError('host', HOST, host);
  return IpAddress.parse(host, port) ?? parseName(host, port);
}

const HOST = 'an IP address or a name';

function parseName(host: string, port: number): HostName {
  const name = normalizeHost(host);
  // The resolver would end the name at a null byte.
  if (name === '' || /[\p{Cc}\s]/u.test(name)) throw new InvalidArgumentError('host', HOST, host);
  if (/[:/[\]]/.test(name)) {
    throw new InvalidArgumentError('host', `${HOST}, with no port, scheme or prefix length`, host);
  }
  // The resolver reads 10.0.0.010 as 10.0.0.8 and 10.1.2 as 10.1.0.2, even in full-width digits.
  if (/^((\d+|0x[\da-f]+)(\.|$))+$/i.test(name.normalize('NFKC'))) {
    const expected = 'a name, or four numbers from 0 to 255 without leading zeros';
    throw new InvalidArgumentError('host', expected, host);
  }
  return new HostName(name, port);
}
