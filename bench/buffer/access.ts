import { type ByteBuf, PooledByteBufAllocator, SlicingByteBufAllocator, Unpooled } from 'millrace';
import { atMost, printTable } from '../support/report';
import { race } from './timing';

const INTS = 256;
const BYTES = 4 * INTS;

/** Shows V8 every kind of buffer, so that no figure depends on its having seen only one. */
export function useEveryKind(): void {
  const pool = PooledByteBufAllocator.DEFAULT;
  const slicing = new SlicingByteBufAllocator({ order: 'LE' });
  const makers = [
    () => pool.buffer(8),
    () => pool.buffer(100_000),
    () => pool.heapBuffer(8),
    () => slicing.buffer(8),
    () => Unpooled.directBuffer(8),
    () => Unpooled.wrappedBuffer(Buffer.alloc(64)),
    () => Unpooled.wrappedBuffer(Buffer.alloc(3), Buffer.alloc(61)),
    () => pool.buffer(80).slice(8, 64),
    () => pool.buffer(8).duplicate(),
    () => pool.buffer(8).order('LE'),
  ];
  for (let round = 0; round < 2000; round++) {
    for (const make of makers) {
      const buffer = make().clear();
      for (let i = 0; i < 16; i++) buffer.writeInt(i);
      for (const view of [buffer.asReadOnly(), buffer]) while (view.isReadable()) view.readInt();
      buffer.release();
    }
    Unpooled.EMPTY_BUFFER.retain().release();
  }
}

function writeInts(buffer: ByteBuf): void {
  buffer.clear();
  for (let i = 0; i < INTS; i++) buffer.writeInt(i);
}

function readInts(buffer: ByteBuf): number {
  let sum = 0;
  buffer.readerIndex = 0;
  for (let i = 0; i < INTS; i++) sum ^= buffer.readInt();
  return sum;
}

function writeNodeInts(buffer: Buffer): void {
  for (let i = 0; i < INTS; i++) buffer.writeInt32BE(i, 4 * i);
}

function readNodeInts(buffer: Buffer): number {
  let sum = 0;
  for (let i = 0; i < INTS; i++) sum ^= buffer.readInt32BE(4 * i);
  return sum;
}

export function measureAccess(): void {
  const ours = Array.from({ length: 16 }, () => PooledByteBufAllocator.DEFAULT.buffer(BYTES));
  const nodes = ours.map(() => Buffer.alloc(BYTES));
  const over =
    <Kind>(buffers: Kind[], pass: (buffer: Kind) => unknown) =>
    (count: number) => {
      for (let i = 0; i < count / INTS; i++) pass(buffers[i % buffers.length]);
    };
  ours.forEach(writeInts);
  const results = {
    writeInt: race(over(ours, writeInts), over(nodes, writeNodeInts)),
    readInt: race(over(ours, readInts), over(nodes, readNodeInts)),
  };
  for (const buffer of ours) buffer.release();
  printTable(
    'Integers, in ns',
    ['Method', 'ByteBuf', 'Buffer', 'ByteBuf / Buffer'],
    Object.entries(results).map(([name, [time, node]]) => [
      name,
      time.toFixed(2),
      node.toFixed(2),
      atMost(time / node, 1.5),
    ]),
  );
}
