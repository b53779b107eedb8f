// When a pool runs out of memory, the channel whose stalled writes hold the most of it is reset. The
// allocation would otherwise fail for whichever channel happened to ask next.
import { ByteBuf, type ByteBufAllocator, Unpooled } from '../../buffer';
import { onShortage, releaseIfLive, type Storage } from '../../buffer/internal';
import type { Output } from './output';
import type { QueuedWrite } from './write-queue';

/** The outputs of this thread that have passed their high water mark, until writable or closed. */
export const backedUp = new Set<Output>();

/** Takes the place of a buffer that has been freed, so that nothing can release that twice. */
let released: ByteBuf | undefined;

function* pooledWrites(output: Output, alloc: ByteBufAllocator): Iterable<QueuedWrite> {
  for (const queue of [output, ...(output.handlerQueues ?? [])]) {
    for (const write of queue) {
      if (write.message instanceof ByteBuf && write.message.alloc === alloc) yield write;
    }
  }
}

/** A slice keeps all of its buffer alive, and several slices of one buffer keep it only once. */
function memoryHeldBy(outputs: Output[], alloc: ByteBufAllocator): number {
  const storages = new Set<Storage>();
  for (const output of outputs) {
    for (const { message } of pooledWrites(output, alloc))
      storages.add((message as ByteBuf).storage);
  }
  return [...storages].reduce((sum, storage) => sum + storage.footprint, 0);
}

/** It runs inside an allocation, so it frees the memory now and calls handlers only later. */
function evict(output: Output, alloc: ByteBufAllocator, error: Error): void {
  const { core } = output;
  if (released === undefined) (released = Unpooled.buffer(1)).release();
  backedUp.delete(output);
  output.refusal = () => error;
  core.shutdown.failure = error;
  for (const write of pooledWrites(output, alloc)) {
    releaseIfLive(write.message);
    write.message = released;
  }
  core.defer(() => core.reset(error));
}

onShortage((alloc, wanted, error) => {
  const stalled: Output[] = [];
  let largest: Output | undefined;
  let [most, mostOfOthers] = [0, 0];
  for (const output of backedUp) {
    if (output.core.stream === undefined) continue;
    const held = memoryHeldBy([output], alloc);
    if (output.isStalled) stalled.push(output);
    else mostOfOthers = Math.max(mostOfOthers, held);
    if (output.isStalled && held > most) [largest, most] = [output, held];
  }
  // Whoever asks for more than all stalled channels hold, or holds more itself, is the one that pays.
  const total = memoryHeldBy(stalled, alloc);
  if (largest === undefined || total < Math.max(wanted, mostOfOthers)) return false;
  evict(largest, alloc, error);
  return true;
});
