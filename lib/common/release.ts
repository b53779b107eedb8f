// Releases messages on behalf of users. It recognises them by shape, so it needs no buffer class.
import { toError } from './errors';
import { warn } from './warnings';

interface Counted {
  readonly refCnt: number;
  release(): unknown;
}

export function hasReferenceCount(message: unknown): message is Counted {
  const candidate = message as Partial<Counted> | null | undefined;
  return typeof candidate?.release === 'function' && typeof candidate.refCnt === 'number';
}

/**
 * Releases `message` if it is reference-counted and has not been freed. It never throws, because
 * the caller may have an error of its own to report, or other messages to finish.
 */
export function releaseIfLive(message: unknown): void {
  try {
    if (hasReferenceCount(message) && message.refCnt > 0) message.release();
  } catch (error) {
    warnOfRelease(error);
  }
}

export function warnOfRelease(thrown: unknown): void {
  warn('MILLRACE_RELEASE_FAILED', 'Releasing a message threw', toError(thrown));
}
