export type { Address, InetAddress, SocketAddress, UnixAddress } from './address';
export { Attribute, AttributeKey } from './attribute';
export type {
  CallContext,
  Chain,
  ChainKind,
  HandOver,
  Mapping,
  MessageContext,
  Peer,
  Reply,
  Requester,
  RequesterOptions,
  RequestKey,
  RequestOptions,
  ServiceOptions,
  StartChain,
} from './chain';
export type {
  DatagramWritable,
  Decodes,
  Encodes,
  OtherMessages,
  StreamWritable,
} from './chain-types';
export { Channel, type EndOptions } from './channel';
export { ChannelGroup, type ChannelGroupOptions } from './channel-group';
export type { PeerCredentials, TcpInfo } from './connection-facts';
export { ChannelHandlerContext, type LingerOptions, type ScheduledTask } from './pipeline/context';
export { type DatagramContent, DatagramPacket } from './datagram-packet';
export * from './errors';
export { ChannelInputShutdownEvent, KeepAliveEvent, ServerClosingEvent } from './events';
export { FileRegion, type FileRegionOptions, type OpenedFile } from './outbound/file-region';
export {
  ChannelFuture,
  type ChannelFutureListener,
  ChannelPromise,
  type ProgressListener,
} from './future/future';
export { ChannelGroupFuture, type ChannelGroupResult } from './future/group-future';
export type { ChannelHandler } from './pipeline/handler';
export type {
  ChannelOptions,
  CommonOptions,
  DatagramOptions,
  KeepAlive,
  ListenerOptions,
  SocketOptions,
  StreamOptions,
  WaterMark,
} from './options';
export { PendingBytes } from './outbound/pending-bytes';
export { type PendingWrite, PendingWriteQueue } from './outbound/pending-write-queue';
export { ChannelPipeline, type HandlerClass, type HandlerSelector } from './pipeline/pipeline';
export { SimpleChannelInboundHandler } from './pipeline/simple-inbound-handler';
export type { ChannelCapabilities } from './transport-interface';
