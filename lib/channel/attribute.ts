/** A typed key for {@link Channel.attr}. Two keys are different even if their names are equal. */
export class AttributeKey<T> {
  /** Ties the key to its type. It never has a value. */
  declare readonly type?: T;

  private static readonly named = new Map<string, AttributeKey<unknown>>();

  constructor(readonly name: string) {}

  /** The one key of this name on this thread. */
  static valueOf<T>(name: string): AttributeKey<T> {
    let key = AttributeKey.named.get(name);
    if (key === undefined) AttributeKey.named.set(name, (key = new AttributeKey(name)));
    return key as AttributeKey<T>;
  }
}

/** A value kept with a channel. */
export class Attribute<T> {
  private value: T | undefined = undefined;

  get(): T | undefined {
    return this.value;
  }

  set(value: T | undefined): void {
    this.value = value;
  }

  getAndSet(value: T | undefined): T | undefined {
    const previous = this.value;
    this.value = value;
    return previous;
  }

  /** Sets the value unless there is one. Returns the one that there was. */
  setIfAbsent(value: T): T | undefined {
    const previous = this.value;
    if (previous === undefined) this.value = value;
    return previous;
  }
}
