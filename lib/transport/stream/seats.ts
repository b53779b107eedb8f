/**
 * Counts the connections of all the listeners of one server, for `maxConnections`. The count is in
 * memory that threads share, and is exact however many of them accept at once.
 */
export type Seats = Int32Array;

export function newSeats(): Seats {
  return new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT));
}

/** Returns false if `limit` are taken. */
export function takeSeat(seats: Seats, limit: number): boolean {
  for (;;) {
    const taken = Atomics.load(seats, 0);
    if (taken >= limit) return false;
    if (Atomics.compareExchange(seats, 0, taken, taken + 1) === taken) return true;
  }
}

export function freeSeats(seats: Seats, count: number): void {
  Atomics.sub(seats, 0, count);
}
