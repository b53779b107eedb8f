// Which methods a handler has.
import { className, warn } from '../../common';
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

const bit = (method: unknown, value: Method): number => (typeof method === 'function' ? value : 0);

/** Written out, since a look-up by a computed name is several times slower. */
export function methodsOf(handler: Partial<Record<keyof ChannelHandler, unknown>>): number {
  return (
    bit(handler.channelRegistered, Method.channelRegistered) |
    bit(handler.channelUnregistered, Method.channelUnregistered) |
    bit(handler.channelActive, Method.channelActive) |
    bit(handler.channelInactive, Method.channelInactive) |
    bit(handler.channelRead, Method.channelRead) |
    bit(handler.channelReadComplete, Method.channelReadComplete) |
    bit(handler.channelWritabilityChanged, Method.channelWritabilityChanged) |
    bit(handler.channelReadingChanged, Method.channelReadingChanged) |
    bit(handler.channelInputClosed, Method.channelInputClosed) |
    bit(handler.userEventTriggered, Method.userEventTriggered) |
    bit(handler.exceptionCaught, Method.exceptionCaught) |
    bit(handler.bind, Method.bind) |
    bit(handler.connect, Method.connect) |
    bit(handler.disconnect, Method.disconnect) |
    bit(handler.close, Method.close) |
    bit(handler.closeOutput, Method.closeOutput) |
    bit(handler.deregister, Method.deregister) |
    bit(handler.read, Method.read) |
    bit(handler.write, Method.write) |
    bit(handler.flush, Method.flush)
  );
}

const NAMES = new Set([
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
  'handlerAdded',
  'handlerRemoving',
  'handlerRemoved',
  'messageReceived',
  'acceptInboundMessage',
  'acceptOutboundMessage',
  'decodeLast',
  'writeDefaultReply',
  'isPeerError',
  'repliesAreOrdered',
  'repliesEndAfter',
]);
const BY_LOWER_CASE = new Map([...NAMES].map((name) => [name.toLowerCase(), name]));

/** The prototypes whose instances have been looked at, and the names that have been warned of. */
const checked = new WeakSet<object>();
const warned = new Set<string>();

/** Warns of a method that differs from one of ours only in case, and so is never called. */
export function checkSpelling(handler: ChannelHandler): void {
  const prototype = Object.getPrototypeOf(handler) as object | null;
  if (prototype !== null && checked.has(prototype)) return;
  let level: object | null = handler;
  // The last is Object.prototype, of whichever realm. Object literals have nothing else in common.
  do {
    if (level !== handler) checked.add(level);
    for (const name of Object.getOwnPropertyNames(level)) {
      if (!NAMES.has(name)) checkName(handler, level, name);
    }
    level = Object.getPrototypeOf(level) as object | null;
  } while (level !== null && Object.getPrototypeOf(level) !== null);
}

function checkName(handler: ChannelHandler, owner: object, name: string): void {
  const right = BY_LOWER_CASE.get(name.toLowerCase());
  if (right === undefined || warned.has(name)) return;
  if (typeof Object.getOwnPropertyDescriptor(owner, name)!.value !== 'function') return;
  warned.add(name);
  const mistake = new Error(`${name}() is never called. Name it ${right}()`);
  warn('MILLRACE_MISSPELT_METHOD', `A handler of class ${className(handler)}`, mistake);
}
