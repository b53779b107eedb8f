// Finds a socket's kind in Linux's tables under /proc. Node cannot report the kind, and would call
// listen() on a socket that is not a listener.
import { readFileSync } from 'node:fs';
import type { Description } from '../../sharing/inherited';

type Listing = Omit<Description, 'fd' | 'holder'>;

/** A table that changes while it is read may leave a row out. */
const MAX_READINGS = 3;
const TCP_LISTEN = '0A';
const UNIX_ACCEPTS = 0x10000;
const UNIX_CONNECTED = '03';

function rowsOf(table: string): string[] {
  try {
    return readFileSync(`/proc/self/net/${table}`, 'utf8').split('\n');
  } catch {
    return [];
  }
}

function findInet(inode: string): Listing | undefined {
  for (const table of ['tcp', 'tcp6', 'udp', 'udp6']) {
    const rows = rowsOf(table).filter((row) => row.includes(inode));
    const fields = rows.map((row) => row.trim().split(/ +/)).find((each) => each[9] === inode);
    if (fields === undefined) continue;
    const [, , peer, state] = fields;
    return {
      family: table.endsWith('6') ? 'IPv6' : 'IPv4',
      type: table.startsWith('tcp') ? 'stream' : 'datagram',
      isListening: state === TCP_LISTEN,
      isConnected: !peer.endsWith(':0000'),
      isBound: true,
    };
  }
  return undefined;
}

/** The table shows each zero byte as @. Only a leading @ and the padding are likely to be zeros. */
const abstractName = (shown: string): string =>
  shown.replace(/@+$|^@/g, (zeros) => '\0'.repeat(zeros.length));

function findUnix(inode: string): Listing | undefined {
  for (const row of rowsOf('unix')) {
    const match = /^\S+ \S+ \S+ (\S+) (\S+) (\S+) +(\d+)(?: (.*))?$/.exec(row);
    if (match?.[4] !== inode) continue;
    const [, flags, type, state, , name = ''] = match;
    return {
      family: 'Unix',
      type: type === '0001' ? 'stream' : type === '0002' ? 'datagram' : undefined,
      isListening: (parseInt(flags, 16) & UNIX_ACCEPTS) !== 0,
      isConnected: state === UNIX_CONNECTED,
      isBound: name !== '',
      path: name.startsWith('@') ? abstractName(name) : name,
    };
  }
  return undefined;
}

export const hasSocketTables = (): boolean => rowsOf('unix').length > 0;

/** `undefined` for a socket that is idle, of another kind, or of another network namespace. */
export function findSocket(inode: bigint): Listing | undefined {
  for (let readings = 0; readings < MAX_READINGS; readings++) {
    const listing = findUnix(String(inode)) ?? findInet(String(inode));
    if (listing !== undefined) return listing;
  }
  return undefined;
}
