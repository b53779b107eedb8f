// gzip, zlib and raw deflate. node:zlib does only the deflate data, and the wrappers are ours: its
// own gzip reader drops bytes behind a stream, and does not tell where a stream ends.
import { isUint8Array } from 'node:util/types';
import type { ByteBuf, ByteBufAllocator } from '../../buffer';
import {
  checkOptions,
  checkZlib,
  integer,
  InvalidOptionError,
  oneOf,
  rule,
  ZlibEngine,
} from '../../common';
import { EncoderError } from '../errors';
import { BlockCompressor } from './compressor';
import { BlockDecompressor } from './decompressor';
import { Fault, type ZlibFormat } from './errors';
import { rangeOf, roomIn, viewOf } from './ranges';
import { newWrapper, type Wrapper } from './zlib-wrappers';

/** The options of a {@link ZlibDecoder}. */
export interface ZlibDecoderOptions {
  /** `'gzip'` by default. Both ends must use the same format. */
  readonly format?: ZlibFormat;
  /**
   * For `'zlib'` and `'raw'`: bytes that the data is likely to repeat, which make a short stream
   * smaller. Both ends must use the same dictionary. It is copied.
   */
  readonly dictionary?: Uint8Array;
}

/** The options of a {@link ZlibEncoder}. */
export interface ZlibEncoderOptions extends ZlibDecoderOptions {
  /** From 0, which only stores, to 9, which is the smallest and slowest. 6 by default. */
  readonly level?: number;
}

const RULES = {
  format: oneOf('gzip', 'zlib', 'raw'),
  dictionary: rule(
    'a Uint8Array that is not empty',
    (value) => isUint8Array(value) && value.length > 0,
  ),
};

const BLOCK = 64 * 1024;
/** Space kept free at the end of an output block, for the 8 KiB or so that zlib may still hold. */
const RESERVE = 16 * 1024;
/** An empty block that is marked as the last. It may follow a flush, which ends on a whole byte. */
const LAST_BLOCK = 0x0300;
const NO_BYTES = new Uint8Array(0);

function dictionaryOf(owner: string, options: ZlibDecoderOptions): Uint8Array | undefined {
  const { format = 'gzip', dictionary } = options;
  if (dictionary === undefined) return undefined;
  if (format !== 'gzip') return new Uint8Array(dictionary);
  const message = `${owner}: option "dictionary" needs the format 'zlib' or 'raw', since gzip has none`;
  throw new InvalidOptionError('dictionary', message);
}

/** Flushes each block, and keeps the window, so that a later block can refer to an earlier one. */
export class ZlibCompressor extends BlockCompressor {
  private readonly level: number;
  private readonly dictionary: Uint8Array | undefined;
  private readonly wrapper: Wrapper;
  /** Exists from the first block to the end of the stream. */
  private engine: ZlibEngine | undefined = undefined;

  constructor(options: ZlibEncoderOptions) {
    checkOptions('ZlibEncoder', options, { ...RULES, level: integer(0, 9) });
    super(BLOCK);
    this.gatherSize = BLOCK;
    this.level = options.level ?? 6;
    this.dictionary = dictionaryOf('ZlibEncoder', options);
    this.wrapper = newWrapper(options.format ?? 'gzip', this.dictionary);
    checkZlib('ZlibEncoder');
  }

  override close(): void {
    super.close();
    this.engine?.close();
  }

  /**
   * Allows nine bits for each byte, which some builds of zlib use at level 1, plus block headers.
   */
  protected blockBound(length: number): number {
    return length + (length >>> 3) + (length >>> 6) + 64;
  }

  protected override writeHeader(out: ByteBuf): void {
    this.wrapper.writeHeader(out);
  }

  protected writeBlock(input: ByteBuf, index: number, length: number, out: ByteBuf): void {
    const { level, dictionary } = this;
    const engine = (this.engine ??= new ZlibEngine('deflate', { level, dictionary }));
    const room = viewOf(roomIn(out, this.blockBound(length)));
    const plain = viewOf(rangeOf(input, index, length));
    const written = engine.run(plain, room);
    if (engine.failure) throw engine.failure;
    if (written === room.length || engine.consumed < length) {
      engine.close();
      throw new EncoderError(`zlib did not fit ${length} bytes into ${room.length}`);
    }
    out.writerIndex += written;
    this.wrapper.add(plain);
  }

  protected override writeTrailer(out: ByteBuf, hasStarted: boolean): void {
    if (!hasStarted) this.writeHeader(out);
    this.wrapper.writeTrailer(out.writeShort(LAST_BLOCK));
    this.engine?.close();
  }
}

/** Shared by the thread's decompressors, since a block's length is known only afterwards. */
let scratch: Uint8Array | undefined;

/** Gives at most 64 KiB for each step, however far the input expands. */
export class ZlibDecompressor extends BlockDecompressor {
  declare protected readonly format: ZlibFormat;
  private readonly dictionary: Uint8Array | undefined;
  private wrapper: Wrapper;
  private engine: ZlibEngine | undefined = undefined;
  /** The dictionary that `engine` was made with. */
  private engineDictionary: Uint8Array | undefined = undefined;
  private stage: 'between' | 'header' | 'data' | 'trailer' | 'padding' = 'between';

  constructor(options: ZlibDecoderOptions = {}) {
    const { format = 'gzip' } = checkOptions('ZlibDecoder', options, RULES);
    super(format);
    this.dictionary = dictionaryOf('ZlibDecoder', options);
    this.wrapper = newWrapper(format, this.dictionary);
    checkZlib('ZlibDecoder');
  }

  override close(): void {
    super.close();
    this.engine?.close();
  }

  protected step(input: ByteBuf, alloc: ByteBufAllocator): ByteBuf | undefined {
    if (this.stage === 'between') this.stage = this.startsPadding(input) ? 'padding' : 'header';
    if (this.stage === 'padding') return void skipPadding(input);
    if (this.stage === 'header' && this.wrapper.readHeader(input)) this.startData();
    if (this.stage === 'data' && input.isReadable()) {
      const start = input.readerIndex;
      const plain = this.inflate(input);
      this.wrapper.add(plain);
      if (plain.length > 0) return alloc.buffer(plain.length).writeBytes(plain);
      const { failure, isDamaged } = this.engine!;
      if (failure) throw isDamaged ? new Fault('corrupt', failure.message) : failure;
      // zlib signals the end of the data only by consuming no more input.
      if (input.readerIndex === start) this.stage = 'trailer';
    }
    if (this.stage === 'trailer' && this.wrapper.readTrailer(input)) this.endStream();
    return undefined;
  }

  protected override get isInsideStream(): boolean {
    return this.stage !== 'between';
  }

  protected override get mayEndHere(): boolean {
    if (this.format !== 'raw' || this.stage !== 'data')
      return this.stage === 'between' || this.stage === 'padding';
    // No trailer follows raw data to show its end, so zlib is offered one more byte.
    const engine = this.engine!;
    return (
      engine.run(new Uint8Array(1), scratch!) === 0 && engine.consumed === 0 && !engine.failure
    );
  }

  /** Tapes and block devices fill a gzip file up with zeros, and `gzip -d` ignores those. */
  private startsPadding(input: ByteBuf): boolean {
    const followsStream = this.engine !== undefined;
    return this.format === 'gzip' && followsStream && input.getByte(input.readerIndex) === 0;
  }

  private startData(): void {
    const { dictionary } = this.wrapper;
    this.stage = 'data';
    if (this.engine !== undefined && dictionary === this.engineDictionary)
      return this.engine.reset();
    this.engine?.close();
    this.engine = new ZlibEngine('inflate', { dictionary });
    this.engineDictionary = dictionary;
  }

  /** The result is valid until any decompressor's next step. */
  private inflate(input: ByteBuf): Uint8Array {
    const engine = this.engine!;
    const output = (scratch ??= new Uint8Array(BLOCK));
    const packed = viewOf(rangeOf(input, input.readerIndex, Math.min(input.readableBytes, BLOCK)));
    let length = engine.run(packed, output.subarray(0, BLOCK - RESERVE));
    input.skipBytes(engine.consumed);
    // Drain zlib now, because there is no further step unless more input arrives.
    if (length === BLOCK - RESERVE) length += engine.run(NO_BYTES, output.subarray(length));
    return output.subarray(0, length);
  }

  private endStream(): void {
    // Only further input reveals the end of raw data. Raw data has no signature, so trailing
    // garbage could be mistaken for another stream.
    if (this.format === 'raw')
      throw new Fault('corrupt', 'more bytes follow the end of the stream');
    this.stage = 'between';
    this.wrapper = newWrapper(this.format, this.dictionary);
  }
}

/** Other tools drop whatever follows the padding. Here that is an error, so no data is lost unseen. */
function skipPadding(input: ByteBuf): void {
  while (input.isReadable()) {
    if (input.readByte() !== 0)
      throw new Fault('wrong-format', 'more bytes follow the zero padding');
  }
}
