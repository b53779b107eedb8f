// IP addresses between text and their bytes.
import { isIP } from 'node:net';

/** The 4 or 16 bytes of an address without its zone, or `undefined` if the text is not one. */
export function parseIp(text: string): Uint8Array | undefined {
  const version = isIP(text);
  if (version === 0) return undefined;
  if (version === 4) return Uint8Array.from(text.split('.'), Number);
  const [head, tail = []] = text.split('::').map(bytesOfGroups);
  const bytes = new Uint8Array(16);
  bytes.set(head);
  bytes.set(tail, 16 - tail.length);
  return bytes;
}

function bytesOfGroups(groups: string): number[] {
  if (groups === '') return [];
  return groups.split(':').flatMap((group) => {
    if (group.includes('.')) return group.split('.').map(Number);
    const value = parseInt(group, 16);
    return [value >> 8, value & 0xff];
  });
}

const OCTETS = Array.from({ length: 256 }, (_, octet) => `${octet}`);
const DOTTED_OCTETS = OCTETS.map((octet) => `${octet}.`);

/** Formats the first four bytes. It uses lookup tables, because it runs for each new sender. */
export function formatIPv4(bytes: Uint8Array): string {
  return (
    DOTTED_OCTETS[bytes[0]] + DOTTED_OCTETS[bytes[1]] + DOTTED_OCTETS[bytes[2]] + OCTETS[bytes[3]]
  );
}

/** The form of RFC 5952: the first of the longest runs of two or more zero groups is left out. */
export function formatIPv6(bytes: Uint8Array): string {
  const groups: string[] = [];
  let start = 0;
  let longest = 1;
  for (let i = 0, run = 0; i < 8; i++) {
    const group = (bytes[2 * i] << 8) | bytes[2 * i + 1];
    groups.push(group.toString(16));
    run = group === 0 ? run + 1 : 0;
    if (run > longest) [start, longest] = [i + 1 - run, run];
  }
  if (longest === 1) return groups.join(':');
  return `${groups.slice(0, start).join(':')}::${groups.slice(start + longest).join(':')}`;
}
