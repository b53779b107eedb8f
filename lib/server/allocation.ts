// Publishes the metrics of a socket's allocators in shared memory, so that other threads can read
// them.
import type { AllocatorMetrics, ByteBufAllocator } from '../buffer';

const NAMES = ['activeBuffers', 'usedBytes', 'reservedBytes'] as const;

export function newAllocation(): Float64Array {
  return new Float64Array(new SharedArrayBuffer(NAMES.length * Float64Array.BYTES_PER_ELEMENT));
}

export function noteAllocation(allocation: Float64Array, of: Iterable<ByteBufAllocator>): void {
  const metrics = Array.from(of, (allocator) => allocator.metrics());
  allocation.set(NAMES.map((name) => metrics.reduce((sum, each) => sum + each[name], 0)));
}

export function allocationStats(allocation: Float64Array): AllocatorMetrics {
  const [activeBuffers, usedBytes, reservedBytes] = allocation;
  return { activeBuffers, usedBytes, reservedBytes };
}
