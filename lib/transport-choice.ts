// Whether this thread runs on the addon or on Node's own sockets. It is decided once, on loading.
import { loadBinary } from './binary';
import { emitWarning, environmentChoice, MillraceError, toError } from './common';

/** What {@link transportInfo} returns. */
export interface TransportInfo {
  /** `'native'` is the addon, over epoll. `'portable'` is `node:net` and `node:dgram`. */
  readonly name: 'native' | 'portable';
  /** Why it is the portable one. */
  readonly reason?: string;
}

class UnsupportedRuntimeError extends MillraceError {
  readonly code = 'ERR_MILLRACE_UNSUPPORTED_RUNTIME';
}

/** The addon calls libuv, so another runtime would load it and then abort at the first socket. */
function obstacleOfRuntime(): string | undefined {
  const { bun, deno } = process.versions;
  const other = bun ? `Bun ${bun}` : deno ? `Deno ${deno}` : undefined;
  if (other) return `The native transport needs Node's event loop, and this is ${other}`;
  if (process.platform === 'linux') return undefined;
  return `The native transport needs Linux, and this is ${process.platform}`;
}

function choose(): { binary?: unknown; reason?: string } {
  const wanted = environmentChoice('millrace', 'MILLRACE_TRANSPORT', ['native', 'portable']);
  if (wanted === 'portable') return { reason: 'MILLRACE_TRANSPORT is "portable"' };
  const obstacle = obstacleOfRuntime();
  if (obstacle !== undefined) {
    if (wanted === undefined) return { reason: obstacle };
    throw new UnsupportedRuntimeError(
      `${obstacle}. Start the program with Node.js on Linux, or unset MILLRACE_TRANSPORT.`,
    );
  }
  try {
    return { binary: loadBinary() };
  } catch (cause) {
    if (wanted === 'native') throw cause;
    const reason = toError(cause).message;
    const message =
      `${reason} Until then it uses its portable transport, which is slower. ` +
      'MILLRACE_TRANSPORT=portable accepts that, and silences this warning.';
    const kind = { name: 'MillraceWarning', code: 'MILLRACE_PORTABLE_FALLBACK' };
    emitWarning(Object.assign(new Error(message, { cause }), kind));
    return { reason };
  }
}

const { binary, reason } = choose();

/** The addon's exports, or `undefined` on the portable transport. @internal */
export const chosenBinary = binary;

/** Which transport this thread's sockets run on. `MILLRACE_TRANSPORT` can insist on either. */
export function transportInfo(): TransportInfo {
  return reason === undefined ? { name: 'native' } : { name: 'portable', reason };
}
