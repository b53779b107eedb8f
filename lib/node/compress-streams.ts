import { Transform, type TransformCallback } from 'node:stream';
import { type AllocatorMetrics, type ByteBuf, ByteBufAllocator, Unpooled } from '../buffer';
import { Memory, Storage } from '../buffer/internal';
import {
  type CompressionFormat,
  type Compressor,
  type Decompressor,
  FastLzCompressor,
  type FastLzCompressorOptions,
  FastLzDecompressor,
  type FastLzDecompressorOptions,
  Lz4Compressor,
  type Lz4CompressorOptions,
  Lz4Decompressor,
  type Lz4DecompressorOptions,
  LzfCompressor,
  type LzfCompressorOptions,
  LzfDecompressor,
  type LzfDecompressorOptions,
  SnappyCompressor,
  type SnappyCompressorOptions,
  SnappyDecompressor,
  type SnappyDecompressorOptions,
} from '../codec';
import { Gatherer } from '../codec/internal';
import { InvalidArgumentError, nextTick, nextTurn, oneOf, toError } from '../common';
import { failAfterData } from './fail-after-data';

/** The options of {@link createCompressStream}, by format. */
export interface CompressStreamOptions {
  /** For writing LZ4. */
  lz4: Lz4CompressorOptions;
  /** For writing Snappy. */
  snappy: SnappyCompressorOptions;
  /** For writing FastLZ. */
  fastlz: FastLzCompressorOptions;
  /** For writing LZF. */
  lzf: LzfCompressorOptions;
}

/** The options of {@link createDecompressStream}, by format. */
export interface DecompressStreamOptions {
  /** For reading LZ4. */
  lz4: Lz4DecompressorOptions;
  /** For reading Snappy. */
  snappy: SnappyDecompressorOptions;
  /** For reading FastLZ. */
  fastlz: FastLzDecompressorOptions;
  /** For reading LZF. */
  lzf: LzfDecompressorOptions;
}

/** What {@link createCompressStream} returns: a `Transform` that can be flushed. */
export interface CompressStream extends Transform {
  /** Makes all that has been written so far readable, without ending the stream. */
  flush(callback?: (error?: Error | null) => void): void;
}

const CODECS: {
  [Format in CompressionFormat]: [
    new (options?: CompressStreamOptions[Format]) => Compressor,
    new (options?: DecompressStreamOptions[Format]) => Decompressor,
  ];
} = {
  lz4: [Lz4Compressor, Lz4Decompressor],
  snappy: [SnappyCompressor, SnappyDecompressor],
  fastlz: [FastLzCompressor, FastLzDecompressor],
  lzf: [LzfCompressor, LzfDecompressor],
};

function codecOf<Format extends CompressionFormat>(format: Format): (typeof CODECS)[Format] {
  const { accepts, expected } = oneOf(...Object.keys(CODECS));
  if (!accepts(format)) throw new InvalidArgumentError('format', expected, format);
  return CODECS[format];
}

/** A stream that compresses what is written to it. Ending it writes the format's trailer. */
export function createCompressStream<Format extends CompressionFormat>(
  format: Format,
  options?: CompressStreamOptions[Format],
): CompressStream {
  return new Compressing(new (codecOf(format)[0])(options));
}

/** A stream that decompresses what is written to it, no faster than it is read. */
export function createDecompressStream<Format extends CompressionFormat>(
  format: Format,
  options?: DecompressStreamOptions[Format],
): Transform {
  return new Decompressing(new (codecOf(format)[1])(options));
}

/**
 * Allocates garbage-collected memory. The pool is unsuitable, because a reader may keep chunks
 * indefinitely, and a stream may be dropped without being destroyed.
 */
class CollectedAllocator extends ByteBufAllocator {
  protected override readonly needsRelease = false;

  metrics(): AllocatorMetrics {
    return { activeBuffers: 0, usedBytes: 0, reservedBytes: 0 };
  }

  protected allocate(capacity: number, maxCapacity: number): Storage {
    return new Storage(this.heap, new Memory(new ArrayBuffer(capacity)), 0, capacity, maxCapacity);
  }
}

const alloc = new CollectedAllocator();

/** A marker that is written like a chunk, so that a flush keeps its place among the writes. */
const FLUSH = Buffer.alloc(0);

/**
 * Yield after this many bytes, because a pipeline of synchronous streams would block the event
 * loop.
 */
const BYTES_PER_TURN = 2 * 1024 * 1024;

class Compressing extends Transform implements CompressStream {
  private readonly gatherer: Gatherer;
  private sinceTurn = 0;

  constructor(compressor: Compressor) {
    super();
    this.gatherer = new Gatherer(compressor);
  }

  flush(callback?: (error?: Error | null) => void): void {
    // Ending flushes too, and calling end() again only adds a callback.
    if (!this.writableEnded) this.write(FLUSH, callback);
    else if (callback && this.writableFinished) nextTick(callback);
    else if (callback) this.end(callback);
  }

  override _transform(chunk: Buffer, _encoding: string, done: TransformCallback): void {
    const { gatherer } = this;
    this.sinceTurn += chunk.length;
    this.produce(done, () =>
      chunk === FLUSH ? gatherer.drain(alloc) : gatherer.add(Unpooled.wrappedBuffer(chunk), alloc),
    );
  }

  override _flush(done: TransformCallback): void {
    const { gatherer } = this;
    this.produce(done, () =>
      Unpooled.wrappedBuffer(gatherer.drain(alloc), gatherer.compressor.finish(alloc)),
    );
  }

  private produce(done: TransformCallback, compress: () => ByteBuf): void {
    let out: ByteBuf;
    try {
      out = compress();
    } catch (error) {
      return failAfterData(this, () => done(toError(error)));
    }
    const chunk = out.isReadable() ? out.asBuffer() : undefined;
    out.release();
    if (this.sinceTurn < BYTES_PER_TURN) return done(null, chunk);
    this.sinceTurn = 0;
    nextTurn(() => done(null, chunk));
  }
}

class Decompressing extends Transform {
  private input = Unpooled.EMPTY_BUFFER;
  /** The callback of the write that is being decoded. */
  private pending: TransformCallback | undefined = undefined;
  private isWanted = true;
  private isPumping = false;
  private sinceTurn = 0;

  constructor(private readonly decompressor: Decompressor) {
    super();
  }

  override _transform(chunk: Buffer, _encoding: string, done: TransformCallback): void {
    // Always a copy: the writer may reuse its chunk while the last part of it still waits here.
    if (!this.input.isReadable()) this.input = alloc.buffer(chunk.length);
    this.input.discardSomeReadBytes().writeBytes(chunk);
    this.pending = done;
    this.pump();
  }

  override _read(size: number): void {
    this.isWanted = true;
    this.pump();
    // Let Transform accept the next write only once the current write is fully decoded.
    if (this.pending === undefined) super._read(size);
  }

  override _flush(done: TransformCallback): void {
    try {
      this.decompressor.finish(this.input);
    } catch (error) {
      return failAfterData(this, () => done(toError(error)));
    }
    done();
  }

  private pumpInNewTurn(): void {
    this.sinceTurn = 0;
    this.pump();
  }

  /** Decodes blocks for as long as the reader has room. */
  private pump(): void {
    const done = this.pending;
    if (done === undefined || this.isPumping) return;
    let failure: Error | undefined;
    this.isPumping = true;
    try {
      for (;;) {
        if (!this.isWanted || this.destroyed || this.sinceTurn >= BYTES_PER_TURN) return;
        let block: ByteBuf | undefined;
        try {
          block = this.decompressor.decompress(this.input, alloc);
        } catch (error) {
          failure = toError(error);
        }
        if (block === undefined) break;
        this.sinceTurn += block.readableBytes;
        if (this.sinceTurn >= BYTES_PER_TURN) nextTurn(() => this.pumpInNewTurn());
        // A listener may ask for more from inside push().
        this.isWanted = false;
        if (this.push(block.asBuffer())) this.isWanted = true;
      }
    } finally {
      this.isPumping = false;
    }
    this.pending = undefined;
    if (failure === undefined) done();
    else failAfterData(this, () => done(failure));
  }
}
