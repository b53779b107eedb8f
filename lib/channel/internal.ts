// What this folder lends to the rest of the library. None of it is public by being here.

export { ChannelCore } from './core';
export { BOUND, CLOSED, CONNECTED, publish, publishError } from './diagnostics';
export { flushes, type SendGroup } from './outbound/flush-scheduler';
export { stopAwaitingInitializer, untilInitialized } from './initializing';
export { OpenRegion } from './outbound/open-region';
export {
  COMMON_DEFAULTS,
  COMMON_RULES,
  DATAGRAM_RULES,
  LISTENER_RULES,
  type Settings,
  snapshot,
  STREAM_RULES,
} from './options';
export { InboundQueue } from './inbound/inbound-queue';
export { PARSES_STREAM } from './inbound/input-keeper';
export { Demand, Stop } from './inbound/input';
export type { Output } from './outbound/output';
export { pooledCopy } from './outbound/pooled-copy';
export { encodeOnce, SharedMessage } from './outbound/shared-message';
export { TAIL } from './pipeline/head-and-tail';
export { InputRule, Reads } from './shutdown/shutdown';
export type * as transports from './transport-interface';
export type { ChannelKind, Transport } from './transport-interface';
export {
  estimateSize,
  MESSAGE_OVERHEAD,
  type QueuedWrite,
  WriteQueue,
} from './outbound/write-queue';
