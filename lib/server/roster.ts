export interface Entry<T> {
  readonly value: T;
  index: number;
}

/**
 * A collection for things that come and go quickly. A `Set` leaves what was deleted in its outgrown
 * tables, where it survives the young generation's collections.
 */
export class Roster<T> {
  private readonly entries: Entry<T>[] = [];

  get size(): number {
    return this.entries.length;
  }

  get values(): T[] {
    return this.entries.map(({ value }) => value);
  }

  add(value: T): Entry<T> {
    const entry = { value, index: this.entries.length };
    this.entries.push(entry);
    return entry;
  }

  /** Is called once for an entry. Returns its value. */
  remove({ value, index }: Entry<T>): T {
    const last = this.entries.pop()!;
    if (index < this.entries.length) this.entries[(last.index = index)] = last;
    return value;
  }
}
