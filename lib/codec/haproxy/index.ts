export type { HAProxyProxiedProtocol } from './addresses';
export * from './datagram';
export type { HAProxyDetection } from './detection';
export * from './errors';
export type {
  HAProxyCommand,
  HAProxyHeader,
  HAProxyMessageOptions,
  HAProxyTLVOptions,
} from './header';
export { HAProxyMessage } from './message';
export { HAProxyMessageDecoder, type HAProxyMessageDecoderOptions } from './message-decoder';
export * from './message-encoder';
export { type HAProxySSLTLV, type HAProxyTLV, HAProxyTLVType, isSSLTLV } from './tlv';
