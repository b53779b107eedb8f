import { isAsync, toError } from '../../../common';
import type { TlsHandlerOptions } from '../options';

type Callback = (this: unknown, ...args: unknown[]) => unknown;

/**
 * The options, with callbacks that give `fail` what they throw or reject with, and then refuse. A
 * peer decides their arguments, and must not be able to end the process: Node catches no
 * rejection, and its older releases no throw.
 */
export function guardCallbacks(
  options: TlsHandlerOptions,
  fail: (error: Error) => void,
): TlsHandlerOptions {
  const guarded: Record<string, unknown> = { ...options };
  const onThrow = (error: unknown): void => fail(toError(error));
  for (const name of ['SNICallback', 'ALPNCallback', 'pskCallback']) {
    const callback = guarded[name] as Callback | undefined;
    if (callback === undefined) continue;
    guarded[name] = function (this: unknown, ...args: unknown[]): unknown {
      try {
        const result = callback.apply(this, args);
        if (isAsync(result)) result.then(undefined, onThrow);
        return result;
      } catch (error) {
        return onThrow(error);
      }
    };
  }
  return guarded;
}
