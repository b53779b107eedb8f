/**
 * Removes surrounding whitespace from a host, and the brackets that a URL puts around an IPv6
 * address, so that every layer sees the same text.
 */
export function normalizeHost(host: string): string {
  return host.trim().replace(/^\[(.*:.*)\]$/, '$1');
}
