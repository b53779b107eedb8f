// usage: node churn.js pooled|slicing|node LIVE SIZE
// Prints the nanoseconds to replace one of LIVE buffers, a power of two. It is a process of its own
// because each allocator leaves malloc and the collector in a state that changes the others' times.

// The global `Buffer` is a getter, which would add to Node's time.
import { Buffer } from 'node:buffer';
import { type ByteBuf, PooledByteBufAllocator, SlicingByteBufAllocator } from 'millrace';
import { useEveryKind } from './access';
import { race } from './timing';

const [name, live, size] = [process.argv[2], Number(process.argv[3]), Number(process.argv[4])];
const mask = live - 1;

const pool = PooledByteBufAllocator.DEFAULT;
const slicing = new SlicingByteBufAllocator();
const buffers: ByteBuf[] = Array.from({ length: live }, () => pool.buffer(size));
const nodeBuffers = buffers.map(() => Buffer.allocUnsafe(size));

const contenders: Record<string, (count: number) => void> = {
  pooled(count) {
    for (let i = 0; i < count; i++) {
      buffers[i & mask].release();
      buffers[i & mask] = pool.buffer(size);
    }
  },
  slicing(count) {
    for (let i = 0; i < count; i++) {
      buffers[i & mask].release();
      buffers[i & mask] = slicing.buffer(size);
    }
  },
  node(count) {
    for (let i = 0; i < count; i++) nodeBuffers[i & mask] = Buffer.allocUnsafe(size);
  },
};

if (name !== 'node') useEveryKind();
console.log(race(contenders[name])[0]);
