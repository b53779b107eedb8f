interface Link<T> {
  readonly item: T;
  previous: Link<T> | undefined;
  next: Link<T> | undefined;
}

/**
 * An insertion-ordered set with constant-time access to both ends, and constant-time removal. A
 * `Set` cannot give its last item, and finds its first only by skipping deleted entries.
 */
export class LinkedSet<T> {
  private readonly links = new Map<T, Link<T>>();
  private head: Link<T> | undefined = undefined;
  private tail: Link<T> | undefined = undefined;

  get size(): number {
    return this.links.size;
  }

  get first(): T | undefined {
    return this.head?.item;
  }

  get last(): T | undefined {
    return this.tail?.item;
  }

  /** `item` must not be in the set. */
  add(item: T): void {
    const link: Link<T> = { item, previous: this.tail, next: undefined };
    if (this.tail) this.tail.next = link;
    else this.head = link;
    this.tail = link;
    this.links.set(item, link);
  }

  /** Returns whether `item` was in the set. */
  delete(item: T): boolean {
    const link = this.links.get(item);
    if (link === undefined) return false;
    this.links.delete(item);
    if (link.previous) link.previous.next = link.next;
    else this.head = link.next;
    if (link.next) link.next.previous = link.previous;
    else this.tail = link.previous;
    return true;
  }
}
