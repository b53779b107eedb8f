import type { Storage } from '../../../buffer/internal';
import { IllegalStateError } from '../../../common';
import { native, Part } from './tables';

const table = native.parts;
/** How many of the most recent arrays are searched for a match before a new one is listed. */
const RECENT = 4;

/**
 * The memory ranges for the next native read or write, kept in the addon's `parts` table. A thread
 * has one list, so no handler may run between the first `add` and the call that empties the list.
 */
class IovecList {
  count = 0;
  private readonly memories: (Uint8Array | undefined)[] = [];
  private memoryCount = 0;

  get isFull(): boolean {
    return this.count === (Part.MaxRows as number);
  }

  /** Returns the row's offset in the table. The list must not be full. */
  add(memory: Uint8Array, offset: number, length: number): number {
    const at = Part.Words * this.count++;
    table[at + Part.Memory] = this.indexOf(memory);
    table[at + Part.Offset] = offset;
    table[at + Part.Length] = length;
    return at;
  }

  /** Adds up to four bytes of `word`, stored in the row itself. The list must not be full. */
  addWord(word: number, offset: number, length: number): void {
    const at = Part.Words * this.count++;
    table[at + Part.Memory] = Part.InRow;
    table[at + Part.Offset] = offset;
    table[at + Part.Length] = length;
    table[at + Part.Position] = word;
  }

  /**
   * Adds as much of a range as there is room for, and returns how many bytes that is. Throws if
   * the bytes are gone, because the buffer was released or shrunk, or its memory detached.
   */
  addRange(storage: Storage, position: number, length: number): number {
    if (position + length > storage.limit) return this.addPieces(storage, position, length);
    return this.addPiece(storage.memory.bytes, storage.offset + position, length);
  }

  private addPieces(storage: Storage, position: number, length: number): number {
    storage.check(position, length);
    let added = 0;
    storage.visit(position, length, false, ({ bytes }, offset, size) => {
      added += this.addPiece(bytes, offset, size);
    });
    return added;
  }

  private addPiece(memory: Uint8Array, offset: number, length: number): number {
    if (length === 0 || this.isFull) return 0;
    if (offset + length > memory.length) {
      throw new IllegalStateError('The memory of a wrapped buffer was detached before it was sent');
    }
    this.add(memory, offset, length);
    return length;
  }

  private indexOf(memory: Uint8Array): number {
    const { memories, memoryCount } = this;
    for (let i = memoryCount - 1; i >= 0 && i >= memoryCount - RECENT; i--) {
      if (memories[i] === memory) return i;
    }
    memories[memoryCount] = memory;
    return this.memoryCount++;
  }

  // The usual transfer lies in one chunk, and a call without a spread is much cheaper.

  read(transfers: number): void {
    if (this.memoryCount === 1) native.read(transfers, this.takeOnly());
    else native.read(transfers, ...this.takeAll());
  }

  write(transfers: number): void {
    if (this.memoryCount === 1) native.write(transfers, this.takeOnly());
    else native.write(transfers, ...this.takeAll());
  }

  send(fd: number, datagrams: number): number {
    if (this.memoryCount === 1) return native.send(fd, datagrams, this.takeOnly());
    return native.send(fd, datagrams, ...this.takeAll());
  }

  copyReceived(): void {
    const { count } = this;
    if (this.memoryCount === 1) native.copyReceived(count, this.takeOnly());
    else native.copyReceived(count, ...this.takeAll());
  }

  /** Empties the list without a transfer. */
  clear(): void {
    this.takeAll();
  }

  private takeOnly(): Uint8Array {
    const memory = this.memories[0]!;
    this.memories[0] = undefined;
    this.count = this.memoryCount = 0;
    return memory;
  }

  private takeAll(): Uint8Array[] {
    const memories = this.memories.slice(0, this.memoryCount) as Uint8Array[];
    this.memories.fill(undefined, 0, this.memoryCount);
    this.count = this.memoryCount = 0;
    return memories;
  }
}

export const iovecs = new IovecList();
