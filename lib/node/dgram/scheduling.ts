// Taken once, so that a test's fake timers stop these sockets no more than they stop Node's.
import timers from 'node:timers';

export const { setImmediate } = timers;
export const nextTick = process.nextTick.bind(process);
