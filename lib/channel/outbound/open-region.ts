import { closeSync, constants, fstatSync, openSync, read, readSync } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { promisify } from 'node:util';
import { AbstractReferenceCounted } from '../../buffer';
import { describe } from '../../common';
import { FileRegionError } from '../errors';
import type { FileRegion } from './file-region';

const CHUNK_SIZE = 64 * 1024;
/** Opening a named pipe would otherwise wait for its writer. Windows has no such flag. */
const FLAGS = constants.O_RDONLY | (constants.O_NONBLOCK ?? 0);
const UNKNOWN_SIZE = 'the system does not know its size. Send it as a Readable';

const readAt = promisify(read);

const isHandle = (file: FileRegion['file']): file is FileHandle =>
  typeof file === 'object' && 'fd' in file;

/** The regions whose file has been opened ahead of their write, by `FileRegion.open`. */
export const openedAhead = new WeakMap<FileRegion, OpenRegion>();

/** A region on its way out, with its file open and its length known. Releasing it closes the file. */
export class OpenRegion extends AbstractReferenceCounted {
  readonly start: number;
  readonly length: number;
  readonly #file: FileRegion['file'];
  readonly #opened: number | FileHandle;
  /** The region that owns the descriptor, if this one has only a reference to that. */
  readonly #owner: OpenRegion | undefined;

  /** Throws if the file cannot be opened, or lacks the bytes. */
  constructor(region: FileRegion) {
    const { file, start, length } = region;
    const owner = openedAhead.get(region);
    // First, or a file that cannot be opened would count as a leak.
    const opened = isHandle(file) ? file : (owner?.fd ?? openSync(file, FLAGS));
    super();
    this.#owner = owner?.retain();
    this.#file = file;
    this.#opened = opened;
    this.start = start;
    try {
      this.length = this.#measure(length);
    } catch (error) {
      this.release();
      throw error;
    }
  }

  #measure(wanted: number | undefined): number {
    const stats = fstatSync(this.fd);
    if (!stats.isFile()) throw this.#error('it is not a regular file');
    const { size } = stats;
    // As in /proc. Going by the size would send nothing, and say nothing.
    if (size === 0 && this.hasByteAt(0)) throw this.#error(UNKNOWN_SIZE);
    const end = this.start + (wanted ?? 0);
    if (end > size) throw this.#error(`it is shorter than the region: ${size} bytes, not ${end}`);
    const length = wanted ?? size - this.start;
    // A file in /sys has no blocks, and states the size of a page whatever it holds.
    if (stats.blocks === 0 && length > 0 && !this.hasByteAt(this.start + length - 1)) {
      throw this.#error(UNKNOWN_SIZE);
    }
    return length;
  }

  /** Throws if the file cannot be read there. */
  hasByteAt(position: number): boolean {
    return readSync(this.fd, Buffer.alloc(1), 0, 1, position) > 0;
  }

  /** It is asked for at each use, since the number of a handle that is closed goes to another file. */
  get fd(): number {
    const opened = this.#opened;
    if (typeof opened === 'number') return opened;
    if (opened.fd < 0)
      throw this.#error('it has been closed. Keep it open until the write is done');
    return opened.fd;
  }

  /** The error for a file that has no more to give after `taken` bytes of the region. */
  endedAfter(taken: number): Error {
    return this.#error(
      `it has turned out shorter than the region, and ended after ${taken} of ${this.length} bytes`,
    );
  }

  #error(reason: string): Error {
    const file = this.#file;
    const name = isHandle(file) ? 'the file of a FileHandle' : describe(file.toString());
    return new FileRegionError(`Cannot send ${name}: ${reason}`);
  }

  /** Reads without blocking. From its first `next()` on it owns the region, however it ends. */
  async *readAndRelease(maxSize = CHUNK_SIZE): AsyncGenerator<Uint8Array, void> {
    const opened = this.#opened;
    try {
      for (let taken = 0; taken < this.length;) {
        const { fd } = this;
        const chunk = Buffer.allocUnsafeSlow(Math.min(CHUNK_SIZE, maxSize, this.length - taken));
        const range = [chunk, 0, chunk.length, this.start + taken] as const;
        // A handle's own read holds off its close.
        const reading = typeof opened === 'number' ? readAt(fd, ...range) : opened.read(...range);
        const { bytesRead } = await reading;
        if (bytesRead === 0) throw this.endedAfter(taken);
        taken += bytesRead;
        yield chunk.subarray(0, bytesRead);
      }
    } finally {
      this.release();
    }
  }

  protected override deallocate(): void {
    if (this.#owner !== undefined) this.#owner.release();
    else if (typeof this.#opened === 'number') closeSync(this.#opened);
  }
}
