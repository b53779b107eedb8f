/**
 * A host as every layer must see it: without space around it, and without the brackets that a URL
 * puts around an IPv6 address.
 */
export function normalizeHost(host: string): string {
  return host.trim().replace(/^\[(.*:.*)\]$/, '$1');
}
