// This folder's exports for the rest of the library. Only lib/index.ts makes a name public.

export { AbortError, onAbort, sharedAbortController, throwIfAborted } from './abort';
export { isAsync } from './async';
export {
  type BodyReader,
  DISCARD_BODY,
  discardBody,
  holdBody,
  isBody,
  type Pulled,
  readBody,
} from './bodies';
export { acknowledgedBytes, sizeOf } from './bytes';
export { cgroupFolders, textOf } from './cgroup';
export { className } from './class-name';
export { isDeparture } from './departure';
export { environmentChoice, environmentFlag, environmentValue } from './environment';
export {
  checkFunction,
  checkInteger,
  describe,
  IllegalStateError,
  InvalidArgumentError,
  InvalidOptionError,
  MillraceError,
  OutOfRangeError,
  toError,
  UnsupportedOperationError,
} from './errors';
export { type Expiring, Expiry } from './expiry';
export { flatConstructor } from './flat-constructor';
export { normalizeHost } from './host';
export {
  abortSignal,
  anything,
  boolean,
  callback,
  checkOption,
  checkOptions,
  either,
  integer,
  MAX_MILLISECONDS,
  milliseconds,
  object,
  oneOf,
  powerOfTwo,
  required,
  type Rule,
  rule,
  ruleFor,
  type Rules,
  text,
  thenable,
} from './options';
export { Queue } from './queue';
export { realProcess } from './real-timers';
export { hasReferenceCount, releaseIfLive, warnOfRelease } from './release';
export {
  afterWaitingInput,
  nextTick,
  nextTurn,
  now,
  realClock,
  sleep,
  throwLater,
  Timer,
  untilNextTurn,
  userClock,
  userClockKey,
  withRealTurns,
} from './timers';
export { emitWarning, printable, warn } from './warnings';
export { checkZlib, zlib, ZlibEngine } from './zlib-engine';
