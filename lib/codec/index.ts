export { ByteToMessageCodec } from './byte-to-message-codec';
export { ByteToMessageDecoder, type ByteToMessageDecoderOptions } from './byte-to-message-decoder';
export type { Cumulator } from './cumulation';
export {
  CodecError,
  CorruptedFrameError,
  DecoderError,
  EncoderError,
  TooLongFrameError,
  TruncatedFrameError,
} from './errors';
export { MessageToByteEncoder } from './message-to-byte-encoder';
export { MessageToMessageCodec } from './message-to-message-codec';
export { MessageToMessageDecoder } from './message-to-message-decoder';
export { MessageToMessageEncoder } from './message-to-message-encoder';
export { ReplayingDecoder } from './replaying-decoder';
export * from './framing';
export * from './haproxy';
export * from './compression';
