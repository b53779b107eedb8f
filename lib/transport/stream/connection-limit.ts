/**
 * Counts the connections of all the listeners of one server, for `maxConnections`. The count is in
 * memory that threads share, and is exact however many of them accept at once.
 */
export type ConnectionCount = Int32Array;

export function newConnectionCount(): ConnectionCount {
  return new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT));
}

/** Returns false if `limit` are taken. */
export function tryAddConnection(connectionCount: ConnectionCount, limit: number): boolean {
  for (;;) {
    const taken = Atomics.load(connectionCount, 0);
    if (taken >= limit) return false;
    if (Atomics.compareExchange(connectionCount, 0, taken, taken + 1) === taken) return true;
  }
}

export function removeConnections(connectionCount: ConnectionCount, count: number): void {
  Atomics.sub(connectionCount, 0, count);
}
