export type { Compressor } from './compressor';
export { DecompressionDecoder } from './decoder';
export type { Decompressor } from './decompressor';
export { CompressionEncoder, type CompressionEncoderOptions } from './encoder';
export {
  type CompressionFormat,
  DecompressionError,
  type DecompressionFault,
  MissingDependencyError,
  type ZlibFormat,
} from './errors';
export * from './fastlz';
export * from './handlers';
export * from './lz4';
export * from './lzf';
export type { ChecksumFunction } from './ranges';
export * from './snappy';
export type { ZlibDecoderOptions, ZlibEncoderOptions } from './zlib';
