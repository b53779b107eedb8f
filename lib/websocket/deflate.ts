// Compressing and inflating messages: RFC 7692, section 7.2.
import { sizeOf, ZlibEngine } from '../common';
import { ByteBuf, type ByteBufAllocator, type StreamWritable } from '../index';
import { CloseCode } from './close-status';
import { WebSocketProtocolError } from './errors';
import { Bit, encodeFrame, opcodeOf } from './frames';
import type { PartialMessage } from './partial-message';

/** What the handshake has settled for one end of a connection. */
export interface DeflateSettings {
  readonly level: number;
  readonly threshold: number;
  /** The window and the context takeover of this end's messages. */
  readonly windowBits: number;
  readonly keepsContext: boolean;
  readonly peerKeepsContext: boolean;
}

/** The last bytes of every flush, which are left out on the wire. */
const FLUSH_END = Uint8Array.of(0x00, 0x00, 0xff, 0xff);
/** With a byte to spare, which zlib leaves unused if a block ends before it. */
const FLUSH_END_AND_MORE = Uint8Array.of(...FLUSH_END, 0x00);
const WINDOW_SIZE = 32 * 1024;
const SCRATCH_SIZE = 64 * 1024;
/** Each final block costs a new zlib state, so a message of nothing else could take the thread. */
const MAX_FINAL_BLOCKS = 16;

/** zlib's output, until it is copied. The thread's connections share it. */
let scratch: Uint8Array | undefined;
/** Connections without context takeover need no state between messages, and share these. */
const sharedDeflaters = new Map<string, ZlibEngine>();
let spareInflater: ZlibEngine | undefined;

/** Allows nine bits for each byte, which zlib's fixed codes may take, and the blocks' headers. */
export function deflateBound(length: number): number {
  return length + Math.ceil(length / 8) + Math.ceil(length / 64) + 64;
}

/** Makes the frames of one connection's messages. */
export class Deflater {
  /** The same for all connections that make the same frame of a message, if there can be others. */
  readonly format: string | undefined;
  private engine: ZlibEngine | undefined = undefined;

  constructor(private readonly settings: DeflateSettings) {
    const { level, threshold, windowBits, keepsContext } = settings;
    this.format = keepsContext ? undefined : `websocket ${level} ${threshold} ${windowBits}`;
  }

  /** The message stays the caller's, and the caller owns the frame. */
  encode(alloc: ByteBufAllocator, message: StreamWritable, isMasked: boolean): ByteBuf {
    const opcode = opcodeOf(message);
    const length = sizeOf(message);
    if (length === 0 || length < this.settings.threshold) {
      return encodeFrame(alloc, opcode, message, isMasked);
    }
    const engine = this.takeEngine();
    try {
      const packed = compress(engine, bytesOf(message));
      // With context takeover the peer must see all that our window has seen.
      if (this.format !== undefined && packed.length >= length) {
        return encodeFrame(alloc, opcode, message, isMasked);
      }
      return encodeFrame(alloc, opcode | Bit.COMPRESSED, packed, isMasked);
    } catch (error) {
      // The peer will not get this message, so no later one may refer to it.
      engine.reset();
      throw error;
    }
  }

  private takeEngine(): ZlibEngine {
    const { format } = this;
    if (format === undefined) return (this.engine ??= this.newEngine());
    const engine = sharedDeflaters.get(format) ?? this.newEngine();
    sharedDeflaters.set(format, engine);
    engine.reset();
    return engine;
  }

  private newEngine(): ZlibEngine {
    const { level, windowBits } = this.settings;
    // zlib has no window of 8 bits. With 9 it refers back 250 bytes at most, which fits in one.
    return new ZlibEngine('deflate', { level, windowBits: Math.max(9, windowBits) });
  }

  close(): void {
    this.engine?.close();
  }
}

function bytesOf(message: StreamWritable): Uint8Array {
  if (typeof message === 'string') return Buffer.from(message);
  return message instanceof ByteBuf ? message.asBuffer() : message;
}

/** The result is valid until the thread next uses zlib. */
function compress(engine: ZlibEngine, plain: Uint8Array): Uint8Array {
  const bound = deflateBound(plain.length);
  const output =
    bound > SCRATCH_SIZE ? Buffer.allocUnsafe(bound) : (scratch ??= new Uint8Array(SCRATCH_SIZE));
  const length = engine.run(plain, output);
  if (engine.failure) throw engine.failure;
  if (length === output.length) throw new Error(`zlib did not fit a message into ${bound} bytes`);
  return output.subarray(0, length - FLUSH_END.length);
}

/** Inflates one connection's messages as their bytes arrive. */
export class Inflater {
  private engine: ZlibEngine | undefined = undefined;
  /** How many final blocks the present message has had. */
  private finalBlocks = 0;
  private hasData = false;
  /**
   * zlib forgets its window at a final block. For the rare peer that sends those, this keeps the
   * end of the messages since the first of them, which the next zlib state starts with.
   */
  private history: Buffer | undefined = undefined;

  constructor(private readonly keepsContext: boolean) {}

  /** Appends what `packed` stands for to `message`, which stops it at the limit. */
  inflate(packed: Uint8Array, message: PartialMessage): void {
    const output = (scratch ??= new Uint8Array(SCRATCH_SIZE));
    this.hasData = true;
    for (let rest = packed; ;) {
      const engine = (this.engine ??= takeInflater());
      const length = engine.run(rest, output);
      if (engine.isDamaged) throw damaged(engine.failure!.message);
      if (engine.failure) throw engine.failure;
      if (length > 0) message.append(output.subarray(0, length));
      if (length < output.length && engine.consumed === rest.length) return;
      rest = rest.subarray(engine.consumed);
      if (length === output.length) continue;
      // zlib leaves input unused only behind a final block.
      this.restart(message);
    }
  }

  /** Ends the message. Throws unless its data stops at the end of a flush or of a final block. */
  finish(message: PartialMessage): void {
    // Some peers mark an empty message as compressed, and send no data for it.
    if (!this.hasData) return;
    this.hasData = false;
    const engine = this.engine!;
    const length = engine.run(FLUSH_END_AND_MORE, scratch!, true);
    if (engine.failure && !engine.isDamaged) throw engine.failure;
    const isWhole = engine.consumed === 0 || engine.consumed === FLUSH_END.length;
    if (engine.failure || length > 0 || !isWhole) throw damaged('its data is cut off');
    if (engine.consumed === 0) this.restart(message);
    if (this.keepsContext) {
      if (this.history || this.finalBlocks > 0) this.history = this.windowAfter(message);
    } else if (spareInflater === undefined && this.finalBlocks === 0) {
      this.engine!.reset();
      spareInflater = this.engine;
      this.engine = undefined;
    } else {
      this.close();
    }
    this.finalBlocks = 0;
  }

  private restart(message: PartialMessage): void {
    if (++this.finalBlocks > MAX_FINAL_BLOCKS) {
      throw damaged(`it has more than ${MAX_FINAL_BLOCKS} final blocks`);
    }
    const window = this.windowAfter(message);
    this.close();
    this.engine = new ZlibEngine('inflate', window.length > 0 ? { dictionary: window } : {});
  }

  private windowAfter(message: PartialMessage): Buffer {
    const recent = message.bytesFrom(Math.max(0, message.length - WINDOW_SIZE));
    return Buffer.concat(this.history ? [this.history, recent] : [recent]).subarray(-WINDOW_SIZE);
  }

  close(): void {
    this.engine?.close();
    this.engine = undefined;
  }
}

function takeInflater(): ZlibEngine {
  const engine = spareInflater ?? new ZlibEngine('inflate');
  spareInflater = undefined;
  return engine;
}

function damaged(problem: string): Error {
  return new WebSocketProtocolError(CloseCode.InvalidData, `Cannot inflate a message: ${problem}`);
}
