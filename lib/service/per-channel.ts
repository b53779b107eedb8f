import type { Channel } from '../channel';
import { checkFunction } from '../common';

/**
 * Returns a function that calls `make` once for each channel, and gives that result ever after. As
 * a pool's initializer it builds each channel's requester, and in a task it finds that requester.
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
