// Remembers the handlers that have been added to a pipeline. A WeakSet with an entry for each
// connection's handlers costs a tenth of a short connection's time in the collector.

/** `super` gives a subclass this object in place of a new one, to put its private fields on. */
class Borrower {
  constructor(object: object) {
    return object;
  }
}

/** A private field, which users cannot see and a copy does not have. */
class Mark extends Borrower {
  readonly #isUsed = true;

  static isOn(object: object): boolean {
    return #isUsed in object;
  }
}

const frozen = new WeakSet<object>();

/** Returns true the first time that it is given an object. */
export function isFirstUse(handler: object): boolean {
  if (Mark.isOn(handler)) return false;
  if (Object.isExtensible(handler)) new Mark(handler);
  else if (frozen.has(handler)) return false;
  else frozen.add(handler);
  return true;
}
