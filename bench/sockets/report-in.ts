// How a server in a child process talks to the benchmark that started it.
import { createInterface } from 'node:readline';
import { GCProfiler, getHeapStatistics } from 'node:v8';

let profiler: GCProfiler | undefined;
let heapAtStart = 0;

/** The heap's growth plus what was collected, since the last call. The first call starts the count. */
function allocatedBytes(): number {
  let bytes = getHeapStatistics().used_heap_size - heapAtStart;
  for (const { beforeGC, afterGC } of profiler?.stop().statistics ?? []) {
    bytes += beforeGC.heapStatistics.usedHeapSize - afterGC.heapStatistics.usedHeapSize;
  }
  profiler = new GCProfiler();
  profiler.start();
  heapAtStart = getHeapStatistics().used_heap_size;
  return bytes;
}

function residentBytes(): number {
  globalThis.gc?.();
  return process.memoryUsage.rss();
}

/** Prints the port. Then it answers the line `allocated`, and any other with the resident memory. */
export function reportIn(port: number): void {
  console.log(port);
  createInterface({ input: process.stdin })
    .on('line', (line) => console.log(line === 'allocated' ? allocatedBytes() : residentBytes()))
    .on('close', () => process.exit());
}
