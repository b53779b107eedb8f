import { ClosedChannelError } from '../channel';
import {
  IllegalStateError,
  InvalidArgumentError,
  InvalidOptionError,
  MillraceError,
  OutOfRangeError,
  toError,
} from '../common';

/** A server's module could not be loaded or set up, or an initializer failed. */
export class ServerStartError extends MillraceError {
  /** Identifies this kind of error. */
  readonly code = 'ERR_MILLRACE_SERVER_START';
}

/** A worker thread ended, or had to be ended. `cause` is its uncaught error, if it had one. */
export class WorkerExitError extends MillraceError {
  /** Identifies this kind of error. */
  readonly code = 'ERR_MILLRACE_WORKER_EXIT';
}

/** `step` is what failed, such as "setup of handler.js". @internal */
export function startError(step: string, thrown: unknown): ServerStartError {
  const cause = toError(thrown);
  return new ServerStartError(`${step} failed: ${cause.message}`, { cause });
}

/** An error in a form that can cross threads. A structured clone would drop its code. @internal */
export interface PackedError {
  readonly message: string;
  readonly properties: Record<string, unknown>;
  readonly cause?: PackedError;
}

/** @internal */
export function pack(thrown: unknown, depth = 0): PackedError {
  const error = toError(thrown);
  const entries = Object.entries({ ...error, name: error.name, stack: error.stack });
  const plain = entries.filter(([, value]) => ['string', 'number'].includes(typeof value));
  return {
    message: String(error.message),
    properties: Object.fromEntries(plain),
    cause: error.cause !== undefined && depth < 4 ? pack(error.cause, depth + 1) : undefined,
  };
}

/** The errors that keep their class when they cross threads. Others become plain errors. */
const KEPT_CLASSES = [
  ServerStartError,
  ClosedChannelError,
  IllegalStateError,
  InvalidArgumentError,
  InvalidOptionError,
  OutOfRangeError,
];

/** @internal */
export function unpack({ message, properties, cause }: PackedError): Error {
  const { name, stack, ...rest } = properties;
  const error = Object.assign(new Error(message, cause && { cause: unpack(cause) }), rest);
  const Type = KEPT_CLASSES.find((each) => each.name === name);
  if (Type !== undefined) Object.setPrototypeOf(error, Type.prototype);
  const hidden = { configurable: true, writable: true };
  return Object.defineProperties(error, {
    name: { ...hidden, value: name },
    stack: { ...hidden, value: stack },
  });
}
