// Code that runs just after a system call finds the processor's caches and predictors cold, and is
// several times slower. So the streams of one wake-up are served in three runs: all their reads,
// then all their handlers, then the flushes that those ended with.
import { performance } from 'node:perf_hooks';
import type { ByteBuf } from '../../buffer';
import { parts } from './parts';
import { runEvent, type SocketOwner } from './socket-owner';
import { native, Transfer } from './tables';

const rows = native.transfers;

/** The buffers of one batch's reads add up to about this, so that they stay in the cache. */
const MAX_READ_BYTES = 512 * 1024;
/** More would outgrow the cache too, and the allocator's stacks of free slots. */
const MAX_WAITING_WRITES = 256;
/** With slow handlers, a flush waits for the others only this many milliseconds. */
const MAX_FLUSH_DELAY = 0.25;

/** What a batch needs of a stream. Only `resumeFlush` may run a handler. */
export interface BatchMember extends SocketOwner {
  onReadAhead(result: number): void;
  /** Adds the parts of its waiting flush, and returns its descriptor, or -1 to take no part. */
  offerFlush(): number;
  onWrittenAhead(result: number): void;
  resumeFlush(): void;
}

function describe(row: number, fd: number, partCount: number): void {
  rows[row * Transfer.Words + Transfer.Descriptor] = fd;
  rows[row * Transfer.Words + Transfer.Parts] = partCount;
}

const resultAt = (row: number): number => rows[row * Transfer.Words + Transfer.Result];

function describeRead(row: number, fd: number, { storage }: ByteBuf): void {
  parts.add(storage.memory.bytes, storage.offset, storage.capacity);
  describe(row, fd, 1);
}

/** Fills a new buffer from one stream. Returns a count or -errno. */
export function readAlone(fd: number, buffer: ByteBuf): number {
  describeRead(0, fd, buffer);
  parts.read(1);
  return resultAt(0);
}

/** Writes the parts that have been listed to one stream. Returns a count or -errno. */
export function writeAlone(fd: number): number {
  describe(0, fd, parts.count);
  parts.write(1);
  return resultAt(0);
}

class StreamBatch {
  /** Whether several sockets are being served, so that there is something to gain. */
  isOpen = false;
  private readers: BatchMember[] = [];
  private readBytes = 0;
  private flushers: BatchMember[] = [];
  private waitingWrites = 0;
  private flushDeadline = 0;

  get hasRoom(): boolean {
    return this.readers.length < (Transfer.MaxRows as number) && this.readBytes < MAX_READ_BYTES;
  }

  begin(): void {
    this.isOpen = true;
  }

  /** The stream keeps the buffer, which is new. */
  addRead(stream: BatchMember, fd: number, buffer: ByteBuf): void {
    describeRead(this.readers.length, fd, buffer);
    this.readers.push(stream);
    this.readBytes += buffer.storage.capacity;
  }

  read(): void {
    const { readers } = this;
    if (readers.length === 0) return;
    this.readers = [];
    this.readBytes = 0;
    parts.read(readers.length);
    for (let row = 0; row < readers.length; row++) readers[row].onReadAhead(resultAt(row));
  }

  addFlush(stream: BatchMember, writes: number): void {
    this.waitingWrites += writes;
    if (this.flushers.push(stream) === 1) this.flushDeadline = performance.now() + MAX_FLUSH_DELAY;
  }

  writeIfDue(): void {
    if (this.flushers.length === 0) return;
    const isFull = this.waitingWrites >= MAX_WAITING_WRITES;
    if (isFull || performance.now() > this.flushDeadline) this.write();
  }

  end(): void {
    this.isOpen = false;
    if (this.flushers.length > 0) this.write();
  }

  private write(): void {
    const { flushers } = this;
    this.flushers = [];
    this.waitingWrites = 0;
    const writers: BatchMember[] = [];
    for (const stream of flushers) {
      if (parts.isFull || writers.length === (Transfer.MaxRows as number)) break;
      const before = parts.count;
      const fd = stream.offerFlush();
      if (fd >= 0) describe(writers.push(stream) - 1, fd, parts.count - before);
    }
    if (writers.length > 0) parts.write(writers.length);
    // Each hears its result before any handler runs, since one may flush or close another.
    for (let row = 0; row < writers.length; row++) writers[row].onWrittenAhead(resultAt(row));
    // eslint-disable-next-line @typescript-eslint/unbound-method -- It is called on its owner.
    for (const stream of flushers) runEvent(stream, stream.resumeFlush, 0);
  }
}

export const batch = new StreamBatch();
