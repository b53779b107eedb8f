/// <reference types="node" preserve="true" />
export {
  IllegalStateError,
  InvalidArgumentError,
  InvalidOptionError,
  MillraceError,
  OutOfRangeError,
  UnsupportedOperationError,
} from './common/errors';

export * from './buffer';
export * from './channel';
export { EmbeddedChannel } from './channel/embedded/embedded-channel';
export * from './codec';
export * from './handler';
export { ChannelDuplex, type ChannelDuplexOptions, toDuplex } from './node/duplex';
export { pipeTo, type PipeToOptions } from './node/pipe-to';
export { serveHttp } from './node/serve-http';
export * from './pool';
export * from './server';
export * from './service';
export * from './topic';
export * from './transport';
export { type TransportInfo, transportInfo } from './transport-choice';
export * from './node/compress-streams';
