/**
 * The number of connections on all of a server's listeners, for `maxConnections`. It is in shared
 * memory, and stays exact when several threads accept at once.
 */
export type ConnectionCount = Int32Array;

export function newConnectionCount(): ConnectionCount {
  return new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT));
}

/** Counts one more connection, or returns false if the count has reached `limit`. */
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
