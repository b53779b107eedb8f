import { inspect } from 'node:util';
import { className } from './class-name';

/** A value as one short line. Control characters are escaped, so it is safe to log. */
export function describe(value: unknown): string {
  const text = inspect(value, {
    depth: 0,
    maxStringLength: 80,
    maxArrayLength: 8,
    breakLength: Infinity,
  });
  return text.split('\n', 1)[0].slice(0, 200);
}

/** What was thrown, as an `Error`. Errors of another realm, such as a test's, pass unchanged. */
export function toError(thrown: unknown): Error {
  if (typeof thrown === 'object' && thrown !== null && 'message' in thrown) return thrown as Error;
  return new Error(`A value that is not an error was thrown: ${describe(thrown)}`, {
    cause: thrown,
  });
}

/** The base of the library's errors, other than those that extend `TypeError` or `RangeError`. */
export abstract class MillraceError extends Error {
  /** Identifies the error, and starts with `ERR_MILLRACE_`. Unlike the message, it is stable. */
  abstract readonly code: string;

  /** The name of the class, as stack traces show it. */
  override get name(): string {
    return className(this);
  }
}

/** An argument has the wrong type or form. */
export class InvalidArgumentError extends TypeError {
  /** The name of the class, as stack traces show it. */
  override readonly name = 'InvalidArgumentError';
  /** Identifies the error. Unlike the message, it is stable across releases. */
  readonly code = 'ERR_MILLRACE_INVALID_ARGUMENT';

  /** The message reads "`argument` must be `expected`, but is `value`". */
  constructor(argument: string, expected: string, value: unknown) {
    super(`${argument} must be ${expected}, but is ${describe(value)}`);
  }
}

/** A number is not a whole number within its range. */
export class OutOfRangeError extends RangeError {
  /** The name of the class, as stack traces show it. */
  override readonly name = 'OutOfRangeError';
  /** Identifies the error. Unlike the message, it is stable across releases. */
  readonly code = 'ERR_MILLRACE_OUT_OF_RANGE';

  /** `min` and `max` are the lowest and highest values that `argument` may have. */
  constructor(argument: string, min: number, max: number, value: unknown) {
    super(`${argument} must be an integer from ${min} to ${max}, but is ${describe(value)}`);
  }
}

/** An option is unknown, missing or invalid. */
export class InvalidOptionError extends TypeError {
  /** The name of the class, as stack traces show it. */
  override readonly name = 'InvalidOptionError';
  /** Identifies the error. Unlike the message, it is stable across releases. */
  readonly code = 'ERR_MILLRACE_INVALID_OPTION';

  /** `message` is used as it is, so it should name the option. */
  constructor(
    /** The option's name, or the environment variable's. */
    readonly option: string,
    message: string,
  ) {
    super(message);
  }
}

/** The call is not allowed in the object's present state. */
export class IllegalStateError extends MillraceError {
  readonly code = 'ERR_MILLRACE_ILLEGAL_STATE';
}

/** The operation has no meaning for this kind of object. */
export class UnsupportedOperationError extends MillraceError {
  readonly code = 'ERR_MILLRACE_UNSUPPORTED_OPERATION';
}

export function checkInteger(argument: string, value: number, min: number, max: number): number {
  if (Number.isInteger(value) && value >= min && value <= max) return value;
  throw new OutOfRangeError(argument, min, max, value);
}

export function checkFunction(argument: string, value: unknown): void {
  if (typeof value !== 'function') throw new InvalidArgumentError(argument, 'a function', value);
}
