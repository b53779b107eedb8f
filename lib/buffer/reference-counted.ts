import { checkInteger, className, hasReferenceCount } from '../common';
import { IllegalReferenceCountError } from './errors';
import { isSampled, type LeakTracker, track, TRACKER } from './leaks/leak-tracker';

const MAX_COUNT = 2 ** 31 - 1;

/** Something that is freed when its count, which starts at 1, reaches 0. */
export interface ReferenceCounted {
  /** The reference count. At 0 the object has been freed, and must not be used. */
  readonly refCnt: number;
  /**
   * Adds `increment`, by default 1, to the reference count. Each retain needs a matching release.
   * Throws if the object has been freed.
   */
  retain(increment?: number): this;
  /**
   * Subtracts `decrement`, by default 1, from the reference count, and frees the object at 0.
   * Returns whether it was freed. Throws if the count would go below 0.
   */
  release(decrement?: number): boolean;
  /**
   * Records the caller and `hint` for a leak report, if the leak detector is recording accesses.
   */
  touch(hint?: unknown): this;
}

/** The base for a message of your own that holds buffers or other resources. It is leak-tracked. */
export abstract class AbstractReferenceCounted implements ReferenceCounted {
  #refs = 1;
  #leak: LeakTracker | undefined;

  constructor() {
    if (isSampled()) this.#leak = track(this, className(new.target), new.target);
  }

  /** Frees what the object holds. It is called once, by the last release. */
  protected abstract deallocate(): void;

  get refCnt(): number {
    return this.#refs;
  }

  retain(increment = 1): this {
    checkInteger('increment', increment, 1, MAX_COUNT);
    if (this.#refs === 0 || this.#refs > MAX_COUNT - increment) {
      throw new IllegalReferenceCountError(this.#refs, increment);
    }
    this.#refs += increment;
    this.#leak?.record('retain');
    return this;
  }

  release(decrement = 1): boolean {
    checkInteger('decrement', decrement, 1, MAX_COUNT);
    if (decrement > this.#refs) throw new IllegalReferenceCountError(this.#refs, -decrement);
    this.#refs -= decrement;
    if (this.#refs > 0) {
      this.#leak?.record('release');
      return false;
    }
    this.#leak?.close();
    this.#leak = undefined;
    this.deallocate();
    return true;
  }

  touch(hint?: unknown): this {
    this.#leak?.record('touch', hint);
    return this;
  }

  /** Releases once, for `using`. */
  [Symbol.dispose](): void {
    this.release();
  }

  /** @internal */
  get [TRACKER](): LeakTracker | undefined {
    return this.#leak;
  }
}

/** Whether `message` has a `refCnt` and a `release` method, as a `ByteBuf` does. */
export function isReferenceCounted(message: unknown): message is ReferenceCounted {
  return hasReferenceCount(message);
}

/** Retains `message` if it is reference-counted, and returns it. */
export function retain<T>(message: T, increment?: number): T {
  if (isReferenceCounted(message)) message.retain(increment);
  return message;
}

/** Releases `message` if it is reference-counted. Returns whether that freed it. */
export function release(message: unknown, decrement?: number): boolean {
  return isReferenceCounted(message) && message.release(decrement);
}

/** Touches `message` if it is reference-counted, and returns it. */
export function touch<T>(message: T, hint?: unknown): T {
  if (isReferenceCounted(message)) message.touch(hint);
  return message;
}
