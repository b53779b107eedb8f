// Which methods a handler has.
import { className, warn } from '../common';
import type { ChannelHandler } from './handler';

/** One bit for each method that travels along the pipeline. */
export const enum Method {
  channelRegistered = 1 << 0,
  channelUnregistered = 1 << 1,
  channelActive = 1 << 2,
  channelInactive = 1 << 3,
  channelRead = 1 << 4,
  channelReadComplete = 1 << 5,
  channelWritabilityChanged = 1 << 6,
  channelReadingChanged = 1 << 7,
  channelInputClosed = 1 << 8,
  userEventTriggered = 1 << 9,
  exceptionCaught = 1 << 10,
  bind = 1 << 11,
  connect = 1 << 12,
  disconnect = 1 << 13,
  close = 1 << 14,
  closeOutput = 1 << 15,
  deregister = 1 << 16,
  read = 1 << 17,
  write = 1 << 18,
  flush = 1 << 19,
}

/** In the order of their bits. */
const METHODS = [
  'channelRegistered',
  'channelUnregistered',
  'channelActive',
  'channelInactive',
  'channelRead',
  'channelReadComplete',
  'channelWritabilityChanged',
  'channelReadingChanged',
  'channelInputClosed',
  'userEventTriggered',
  'exceptionCaught',
  'bind',
  'connect',
  'disconnect',
  'close',
  'closeOutput',
  'deregister',
  'read',
  'write',
  'flush',
] as const;

export function methodsOf(handler: ChannelHandler): number {
  let mask = 0;
  for (let bit = 0; bit < METHODS.length; bit++) {
    if (typeof handler[METHODS[bit]] === 'function') mask |= 1 << bit;
  }
  return mask;
}

const BY_LOWER_CASE = new Map(
  [
    ...METHODS,
    ...['handlerAdded', 'handlerRemoving', 'handlerRemoved'],
    ...['messageReceived', 'acceptInboundMessage', 'acceptOutboundMessage', 'decodeLast'],
  ].map((name) => [name.toLowerCase(), name]),
);

/** The prototypes that have been looked at, and the names that have been warned of. */
const checked = new WeakSet<object>();
const warned = new Set<string>();

/** Warns of a method that differs from one of ours only in case, and so is never called. */
export function checkSpelling(handler: ChannelHandler): void {
  let level: object | null = handler;
  while (level !== null && !checked.has(level)) {
    for (const name of Object.getOwnPropertyNames(level)) {
      const right = BY_LOWER_CASE.get(name.toLowerCase());
      if (right === undefined || right === name || warned.has(name)) continue;
      if (typeof Object.getOwnPropertyDescriptor(level, name)!.value !== 'function') continue;
      warned.add(name);
      const mistake = new Error(`${name}() is never called. Name it ${right}()`);
      warn('MILLRACE_MISSPELT_METHOD', `A handler of class ${className(handler)}`, mistake);
    }
    if (level !== handler) checked.add(level);
    level = Object.getPrototypeOf(level) as object | null;
  }
}
