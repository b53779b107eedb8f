import type { FileHandle } from 'node:fs/promises';
import { isUint8Array } from 'node:util/types';
import { checkOptions, integer, InvalidArgumentError, type Rules } from '../../common';
import { openedAhead, OpenRegion } from './open-region';

/** Which bytes of its file a {@link FileRegion} stands for. */
export interface FileRegionOptions {
  /** The offset of the first byte. The default is 0. */
  readonly start?: number;
  /** How many bytes. By default, all that the file has from `start` on when the region is written. */
  readonly length?: number;
}

/** What {@link FileRegion.open} returns. */
export interface OpenedFile {
  /** The region to write. Until `close`, it stands for this file, even if another takes its path. */
  readonly region: FileRegion;
  /** How many bytes the region has. */
  readonly length: number;
  /** Frees the descriptor. Call it when the write is done, or will not be made. */
  readonly close: () => void;
}

const offset = integer(0, Number.MAX_SAFE_INTEGER);
const RULES: Rules<FileRegionOptions> = { start: offset, length: offset };

function isFile(file: unknown): boolean {
  if (typeof file === 'string' || isUint8Array(file)) return file.length > 0;
  const { fd, read, protocol } = (file ?? {}) as Partial<FileHandle & URL>;
  return protocol === 'file:' || (typeof fd === 'number' && typeof read === 'function');
}

/**
 * Bytes of a file, as a message. A stream sends them with `sendfile`, so they never enter the
 * process. Behind TLS or a compressor they must, and a `ChunkedWriteHandler` reads them.
 *
 * A region is only a description. It needs no release, and can be written any number of times.
 *
 * A missing file fails the write with `ENOENT`. One that is too short, or is not a regular file,
 * fails it with a `FileRegionError`. If some of the file has been sent, a failure or a close also
 * resets the connection. A file that `sendfile` refuses, such as `/proc/config.gz`, is read and
 * written in pieces of 64 KiB.
 */
export class FileRegion implements AsyncIterable<Uint8Array> {
  /** The path or the handle that it was made with. */
  readonly file: FileHandle | string | Buffer | URL;
  /** The offset of the first byte. */
  readonly start: number;
  /** How many bytes, or `undefined` for the rest of the file. */
  readonly length: number | undefined;

  /**
   * Each write opens a path, and closes it again. A handle stays the caller's, who keeps it open
   * until the write is done. Its position is not used or moved.
   */
  constructor(file: FileHandle | string | Buffer | URL, options: FileRegionOptions = {}) {
    if (!isFile(file)) throw new InvalidArgumentError('file', 'a path or a FileHandle', file);
    const { start = 0, length } = checkOptions('FileRegion', options, RULES);
    this.file = file;
    this.start = start;
    this.length = length;
    Object.freeze(this);
  }

  /**
   * Opens and measures the file now, for a protocol that states the length before the bytes. It throws
   * what a write would fail with.
   */
  open(): OpenedFile {
    const opened = new OpenRegion(this);
    const { start, length } = opened;
    const region = new FileRegion(this.file, { start, length });
    openedAhead.set(region, opened);
    return { region, length, close: () => void (openedAhead.delete(region) && opened.release()) };
  }

  /** Reads the bytes in chunks. Throws if the file is missing or too short. */
  async *[Symbol.asyncIterator](): AsyncIterableIterator<Uint8Array> {
    yield* new OpenRegion(this).readAndRelease();
  }
}
