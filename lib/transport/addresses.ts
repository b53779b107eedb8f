// Addresses on their way from users to the kernel, and back.
import type { Address, SocketAddress, UnixAddress } from '../channel';
import { checkInteger, InvalidArgumentError } from '../common/errors';
import { IpAddress } from './ip-address';
import { Endpoint, Family } from './tables';

/** The name of a Unix socket. It keeps its bytes, since a peer's need not be valid UTF-8. */
export class PathAddress implements UnixAddress {
  readonly family = 'Unix';
  readonly path: string;
  readonly #bytes: Buffer;

  private constructor(bytes: Buffer) {
    this.path = bytes.toString();
    this.#bytes = bytes;
  }

  static parse(path: string): PathAddress {
    if (typeof path !== 'string' || path === '') {
      throw new InvalidArgumentError('path', 'the name of a Unix socket', path);
    }
    const bytes = Buffer.from(path);
    if (bytes.length > (Endpoint.MaxPath as number)) {
      const expected = `at most ${Endpoint.MaxPath} bytes long, not ${bytes.length}`;
      throw new InvalidArgumentError('path', expected, path);
    }
    // The kernel would end a file's name there.
    if (bytes[0] !== 0 && bytes.includes(0)) {
      throw new InvalidArgumentError('path', 'free of null bytes unless it starts with one', path);
    }
    return new PathAddress(bytes);
  }

  static read(table: Int32Array, at: number): PathAddress {
    return new PathAddress(Buffer.from(pathField(table, at, table[at] & 0xffff)));
  }

  get isFile(): boolean {
    return this.#bytes[0] > 0;
  }

  write(table: Int32Array, at: number): void {
    table[at] = (Family.Unix << 16) | this.#bytes.length;
    pathField(table, at, this.#bytes.length).set(this.#bytes);
  }
}

function pathField(table: Int32Array, at: number, length: number): Uint8Array {
  return new Uint8Array(table.buffer, table.byteOffset + 4 * (at + Endpoint.Address), length);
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

export function familyOf({ family }: Resolved): Family {
  return family === 'IPv4' ? Family.IPv4 : family === 'IPv6' ? Family.IPv6 : Family.Unix;
}

export function readAddress(table: Int32Array, at: number): Resolved {
  const isUnix = table[at] >> 16 === (Family.Unix as number);
  return isUnix ? PathAddress.read(table, at) : IpAddress.read(table, at);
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
  const port = checkInteger('port', address.port, 0, 65535);
  // Node's own addresses call the host `address`. A default would then hide the mistake.
  const host = address.host ?? ('address' in address ? undefined : defaultHost);
  // The resolver would end the name at a null byte.
  if (typeof host !== 'string' || host === '' || host.includes('\0')) {
    throw new InvalidArgumentError('host', 'an IP address or a name', host);
  }
  return IpAddress.parse(host, port) ?? new HostName(host, port);
}
