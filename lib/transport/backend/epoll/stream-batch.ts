// Code that runs just after a system call finds the processor's caches and predictors cold, and is
// several times slower. So the streams of one wake-up are served in three passes: all reads, then
// all handlers, then all flushes.
import type { ByteBuf } from '../../../buffer';
import type { SendGroup } from '../../../channel/internal';
import type { StreamWrite } from '../writes';
import { gather } from './gather';
import { iovecs } from './iovecs';
import { native, Transfer } from './tables';

const rows = native.transfers;

/** The buffers of one batch's reads add up to about this, so that they stay in the cache. */
const MAX_READ_BYTES = 512 * 1024;

/** A stream in a batch. The batch stores the result on it, as a byte count or -errno. */
export interface BatchedStream {
  readonly fd: number;
  readResult: number;
  writeResult: number;
}

function describe(row: number, fd: number, iovecCount: number): void {
  rows[row * Transfer.Words + Transfer.Descriptor] = fd;
  rows[row * Transfer.Words + Transfer.Parts] = iovecCount;
}

const resultAt = (row: number): number => rows[row * Transfer.Words + Transfer.Result];

function describeRead(row: number, fd: number, { storage }: ByteBuf): void {
  iovecs.add(storage.memory.bytes, storage.offset, storage.capacity);
  describe(row, fd, 1);
}

/** Fills a new buffer from one stream. Returns a count or -errno. */
export function readAlone(fd: number, buffer: ByteBuf): number {
  describeRead(0, fd, buffer);
  iovecs.read(1);
  return resultAt(0);
}

/** Writes the listed iovecs to one stream. Returns a count or -errno. */
export function writeAlone(fd: number): number {
  describe(0, fd, iovecs.count);
  iovecs.write(1);
  return resultAt(0);
}

class ReadBatch {
  private readers: BatchedStream[] = [];
  private bytes = 0;

  get hasRoom(): boolean {
    return this.readers.length < (Transfer.MaxRows as number) && this.bytes < MAX_READ_BYTES;
  }

  /** `buffer` must be empty. The stream still owns it. */
  add(stream: BatchedStream, buffer: ByteBuf): void {
    describeRead(this.readers.length, stream.fd, buffer);
    this.readers.push(stream);
    this.bytes += buffer.storage.capacity;
  }

  read(): void {
    const { readers } = this;
    if (readers.length === 0) return;
    this.readers = [];
    this.bytes = 0;
    iovecs.read(readers.length);
    for (let row = 0; row < readers.length; row++) readers[row].readResult = resultAt(row);
  }
}

class WriteBatch implements SendGroup {
  private writers: BatchedStream[] = [];

  /** Returns how many bytes were added. A full batch is sent first, to make room. */
  add(stream: BatchedStream, first: StreamWrite, count: number): number {
    if (iovecs.isFull || this.writers.length === (Transfer.MaxRows as number)) this.sendOffered();
    const before = iovecs.count;
    const bytes = gather(first, count);
    describe(this.writers.push(stream) - 1, stream.fd, iovecs.count - before);
    return bytes;
  }

  sendOffered(): void {
    const { writers } = this;
    if (writers.length === 0) return;
    this.writers = [];
    iovecs.write(writers.length);
    for (let row = 0; row < writers.length; row++) writers[row].writeResult = resultAt(row);
  }
}

export const readBatch = new ReadBatch();
export const writeBatch = new WriteBatch();
