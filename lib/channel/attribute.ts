/** A typed key for {@link Channel.attr}. Two keys are different even if their names are equal. */
export class AttributeKey<T> {
  /** Ties the key to its type. It never has a value. */
  declare readonly type?: T;

  private static readonly named = new Map<string, AttributeKey<unknown>>();

  /** Makes a new key. Use {@link valueOf} to share a key by its name. */
  constructor(
    /** A label for debugging. It does not identify the key. */
    readonly name: string,
  ) {}

  /** The shared key with this name, made on first use. Each thread has its own keys. */
  static valueOf<T>(name: string): AttributeKey<T> {
    let key = AttributeKey.named.get(name);
    if (key === undefined) AttributeKey.named.set(name, (key = new AttributeKey(name)));
    return key as AttributeKey<T>;
  }
}

/** A value kept with a channel. */
export class Attribute<T> {
  private value: T | undefined = undefined;

  /** The value, or `undefined` if none is set. */
  get(): T | undefined {
    return this.value;
  }

  /** Replaces the value. `undefined` clears it. */
  set(value: T | undefined): void {
    this.value = value;
  }

  /** Replaces the value, and returns the previous one. */
  getAndSet(value: T | undefined): T | undefined {
    const previous = this.value;
    this.value = value;
    return previous;
  }

  /** Sets the value only if none is set. Returns the existing value, or `undefined`. */
  setIfAbsent(value: T): T | undefined {
    const previous = this.value;
    if (previous === undefined) this.value = value;
    return previous;
  }
}
