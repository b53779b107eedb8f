/** An array that is also cheap to change at its front. */
export class Deque<Item> {
  private slots: (Item | undefined)[] = [];
  /** The slots before this one are empty. */
  private head = 0;

  get length(): number {
    return this.slots.length - this.head;
  }

  at(index: number): Item {
    return this.slots[this.head + index]!;
  }

  insert(index: number, item: Item): void {
    if (index === this.length) return void this.slots.push(item);
    if (index > 0) return void this.slots.splice(this.head + index, 0, item);
    if (this.head === 0) {
      this.head = this.slots.length;
      this.slots = Array.from<Item | undefined>({ length: this.head }).concat(this.slots);
    }
    this.slots[--this.head] = item;
  }

  /** Returns the items that it removed. */
  remove(index: number, count: number): Item[] {
    const { slots, head } = this;
    if (index > 0) return slots.splice(head + index, count) as Item[];
    const removed = slots.slice(head, head + count) as Item[];
    slots.fill(undefined, head, head + count);
    this.head += count;
    if (this.head > 2 * this.length) {
      this.slots = slots.slice(this.head);
      this.head = 0;
    }
    return removed;
  }
}
