import dns from 'node:dns';
import type { LookupFunction } from 'node:net';
import { describe, IllegalStateError, toError } from '../../common';
import type { HostName } from './addresses';
import { IpAddress } from './ip-address';

/** Reads `dns.lookup` at each call, as Node's sockets do, so that programs can replace it. */
export const systemLookup: LookupFunction = (host, options, callback) =>
  dns.lookup(host, options, callback);

/** Every address of a name, in the resolver's order. There is at least one. */
export function resolve({ host, port }: HostName, lookup: LookupFunction): Promise<IpAddress[]> {
  return new Promise<string | dns.LookupAddress[]>((succeed, fail) => {
    lookup(host, { all: true }, (error, found) => (error ? fail(toError(error)) : succeed(found)));
  }).then((found) => {
    // A user's function may ignore `all`.
    const hosts = Array.isArray(found) ? found.map(({ address }) => address) : [found];
    const addresses = hosts.flatMap((each) => IpAddress.parse(String(each), port) ?? []);
    if (addresses.length > 0) return addresses;
    const error = new Error(`The lookup of ${describe(host)} gave no address: ${describe(found)}`);
    throw Object.assign(error, { code: 'ENOTFOUND', syscall: 'getaddrinfo', hostname: host });
  });
}

/**
 * Picks one address when trying each is impossible, as for a datagram. IPv4 is the default, because
 * a name such as `localhost` has both families, and servers more often listen on IPv4.
 */
export function choose(addresses: IpAddress[], family: 'IPv4' | 'IPv6' = 'IPv4'): IpAddress {
  return addresses.find((address) => address.family === family) ?? addresses[0];
}

/** How many names one channel may be looking up for its datagrams. */
const MAX_LOOKUPS = 1024;

/** Lets the datagrams for one name share a lookup while it is under way. Nothing is cached. */
export class SharedLookups {
  private readonly running = new Map<string, Promise<IpAddress[]>>();

  constructor(private readonly lookup: LookupFunction) {}

  /** The returned addresses carry the port of the first caller. */
  resolve(name: HostName): Promise<IpAddress[]> {
    const { running } = this;
    let addresses = running.get(name.host);
    if (addresses !== undefined) return addresses;
    if (running.size === MAX_LOOKUPS) {
      throw new IllegalStateError(
        `Cannot look up ${describe(name.host)}: the channel is looking up ${MAX_LOOKUPS} names already`,
      );
    }
    addresses = resolve(name, this.lookup).finally(() => running.delete(name.host));
    running.set(name.host, addresses);
    return addresses;
  }
}
