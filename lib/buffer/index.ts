export { type AllocatorMetrics, ByteBufAllocator } from './allocator';
export type { Bytes } from './bulk-buffer';
export { ByteBuf, type ByteOrder, type ByteProcessor } from './byte-buf';
export { CompositeByteBuf } from './composite/composite-byte-buf';
export * from './errors';
export { LeakCheck, type LeakCheckOptions, ResourceLeakDetector } from './leaks/leak-detector';
export {
  type LeakListener,
  type LeakRecord,
  type LeakReport,
  ResourceLeakError,
} from './leaks/leak-report';
export type { LeakDetectionLevel } from './leaks/leak-settings';
export type { PooledAllocatorOptions } from './pool/pool-settings';
export {
  type PooledAllocatorMetrics,
  PooledByteBufAllocator,
  type SizeClassMetrics,
} from './pool/pooled-allocator';
export {
  AbstractReferenceCounted,
  isReferenceCounted,
  type ReferenceCounted,
  release,
  retain,
  touch,
} from './reference-counted';
export { type SlicingAllocatorOptions, SlicingByteBufAllocator } from './slicing-allocator';
export { type BinaryData, Unpooled } from './unpooled';
