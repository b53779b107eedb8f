import { describe } from './errors';
import { now } from './timers';

const BURST = 5;
const WINDOW_MS = 10_000;

let windowStart = -Infinity;
let emitted = 0;
let suppressed = 0;

/** Escapes control characters, so that text from a peer cannot forge lines of a log. */
export function printable(line: string): string {
  return line.replace(
    /[\p{Cc}\u2028\u2029]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** The frames of a stack trace, without the message that it starts with. */
function framesOf({ stack, message }: Error): string {
  if (typeof stack !== 'string') return '';
  const messageEnd = Math.max(0, stack.indexOf(message)) + String(message).length;
  const start = stack.indexOf('\n', messageEnd);
  return start < 0 ? '' : stack.slice(start + 1);
}

/**
 * Reports an error that nobody handled as a process warning, with the error as its `cause`. A peer
 * can cause such errors at will, so a thread emits five in ten seconds and counts the rest.
 */
export function warn(code: string, summary: string, error: Error): void {
  const time = now();
  if (time - windowStart >= WINDOW_MS) {
    windowStart = time;
    emitted = 0;
  }
  if (emitted === BURST) {
    suppressed++;
    return;
  }
  emitted++;
  const reason = typeof error.message === 'string' ? error.message : describe(error);
  const note = suppressed > 0 ? ` (${suppressed} earlier warnings were suppressed)` : '';
  suppressed = 0;
  const warning = new Error(printable(`${summary}: ${reason}${note}`), { cause: error });
  Object.assign(warning, { name: 'MillraceWarning', code, detail: framesOf(error) });
  emitWarning(warning);
}

/** Wraps `process.emitWarning`, which refuses an `Error` from another realm, such as a test's. */
export function emitWarning(warning: Error & { code?: string; detail?: string }): void {
  try {
    process.emitWarning(warning);
  } catch {
    const { name: type, code, detail } = warning;
    process.emitWarning(warning.message, { type, code, detail });
  }
}
