import type { Channel } from '../channel';
import { checkFunction } from '../common';

/**
 * Returns a function that calls `make` once for each channel, and remembers the result. Use it as a
 * bootstrap's initializer to build each channel's requester, and call it later to find that
 * requester.
 */
export function perChannel<T, C extends Channel = Channel>(
  make: (channel: C) => T,
): (channel: C) => T {
  checkFunction('make', make);
  const made = new WeakMap<C, T>();
  return (channel) => {
    if (!made.has(channel)) made.set(channel, make(channel));
    return made.get(channel)!;
  };
}
