import { chosenBinary } from './transport-choice';

/**
 * One native pool. A block is two words of an `Int32Array`: its chunk's id, and its offset there.
 * A call handles 512 blocks at most.
 */
export interface NativeArena {
  /** The slot size of each size class, ascending. */
  readonly slotSizes: readonly number[];
  /** Describes up to `wanted` new slots in `out` and returns how many: 0 when out of memory. */
  allocateSlots(sizeClass: number, out: Int32Array, wanted: number): number;
  /** Describes whole pages for `size` bytes in `out`, or returns false when out of memory. */
  allocatePages(size: number, out: Int32Array): boolean;
  free(blocks: Int32Array, count: number): void;
  /** To be called once for each chunk. */
  chunkMemory(id: number): ArrayBuffer;
  /** The chunks given up since the last call, whose ids may now be used again. */
  takeDroppedChunks(): number[] | undefined;
  /** Returns the pages that have been free since the last sweep. True if more may follow. */
  sweep(): boolean;
  trim(): void;
  reservedBytes(): number;
  chunkCount(): number;
}

/**
 * One thread's epoll set and its sockets. A call returns a count or a descriptor, or else -errno,
 * and throws if `fd` is not one of these sockets. transport/epoll/tables.ts lays out the tables.
 */
export interface NativeLoop {
  readonly addresses: Int32Array;
  readonly ready: Int32Array;
  /** One word. If `dispatch` sets it, it is called with 0 once ticks and promise jobs have run. */
  readonly callAgain: Int32Array;
  readonly received: Int32Array;
  readonly outgoing: Int32Array;
  readonly transfers: Int32Array;
  readonly parts: Int32Array;
  readonly control: NativeControl;

  /** `dispatch` is called from Node's loop with the number of rows of `ready`. */
  start(dispatch: (count: number) => void, mayUseRing: Bit): number;
  /** Closes the set and every socket. */
  stop(): void;
  keepAlive(keep: Bit): void;

  open(family: number, isStream: Bit): number;
  /** Here `fd` is a non-blocking socket that somebody else has opened, and keeps. */
  duplicate(fd: number, family: number): number;
  close(fd: number): void;
  /** With no events the socket leaves the set. */
  watch(fd: number, events: number, generation: number): number;

  // These take their address from, or leave it in, the first row of `addresses`.
  accept(fd: number): number;
  bind(fd: number): number;
  connect(fd: number): number;
  localAddress(fd: number): number;
  peerAddress(fd: number): number;

  listen(fd: number, backlog: number): number;
  shutDownOutput(fd: number): number;
  /** `name` is the option's C name. */
  setOption(fd: number, name: string, value: number): number;
  getOption(fd: number, name: string): number;
  useGso(fd: number, wanted: Bit): number;
  /** The largest datagram that may be part of a GSO send: 0 if GSO is off. */
  maxSegment(fd: number): number;
  /** The rows of `addresses` are the group and the source. An IPv4 `address` names the interface. */
  setMembership(fd: number, join: Bit, address: number, interfaceIndex: number): number;
  setIPv4MulticastInterface(fd: number, address: number, interfaceIndex: number): number;
  /** With 0 sockets the kernel goes by the flow hash again. */
  balanceRandomly(fd: number, sockets: number): number;
  refuseInput(fd: number): number;
  /** The kernel's wrapping 32-bit count of packets dropped. */
  dropCount(fd: number): number;

  /** Reads or writes once for each of the first `count` rows of `transfers`. */
  read(count: number, ...memories: Uint8Array[]): void;
  write(count: number, ...memories: Uint8Array[]): void;
  /** Receives datagrams into a staging area, and describes them in `received`. */
  receive(fd: number, wanted: number, maxSize: number): number;
  /** Fills the first `count` rows of `parts` from the staging area. */
  copyReceived(count: number, ...memories: Uint8Array[]): void;
  /** Sends the first `count` rows of `outgoing`. An error concerns the first alone. */
  send(fd: number, count: number, ...memories: Uint8Array[]): number;
}

/** A loop's calls that are not made for each message. They follow the same rules. */
interface NativeControl {
  /** For any descriptor: its family, and the bits of `Trait` in transport/epoll/inherited.ts. */
  describe(fd: number): number;
  /** `fd` is a duplicate of `original`, which is made non-blocking and will close with it. */
  inherit(fd: number, original: number): number;
  /** Has the close leave that original open. */
  giveBack(fd: number): void;
  /** The connections that a TCP listener has yet to accept. For other sockets, 1 if input waits. */
  waiting(fd: number): number;
  /** Sends up to `count` bytes of `file`, which is any descriptor, and returns 0 at its end. */
  sendFile(fd: number, file: number, position: number, count: number): number;
  /** Aborts a TCP connection, which must be closed next. */
  reset(fd: number): number;
  /** The words of the kernel's struct, as far as this kernel has them. */
  getRecord(fd: number, name: 'TCP_INFO' | 'SO_PEERCRED'): Uint32Array | number;
}

type Bit = 0 | 1;

interface Addon {
  createLoop(): NativeLoop;
  /** 0, and the empty string, where there is no such interface. */
  interfaceIndex(name: string): number;
  interfaceName(index: number): string;
  /** handler/tls/native/binding.ts describes it. */
  createTls(): object | undefined;
  /** Memory that all threads of the process share. topic/directory.ts has its layout. */
  processMemory(): ArrayBuffer;
  /** Sets a 32-bit word of that memory to 0 when this thread ends, however it ends. */
  clearAtThreadEnd(index: number): void;
  createArena(
    pageSize: number,
    maxOrder: number,
    alignment: number,
    maxMemory: number,
  ): NativeArena;
}

/** The two must not overlap. */
type BlockRanges = [
  input: Uint8Array,
  inputOffset: number,
  inputLength: number,
  output: Uint8Array,
  outputOffset: number,
  outputLength: number,
];

/** Checksums and block codecs. Each range is an array, an offset and a length. */
interface NativeCodecs {
  crc32c(bytes: Uint8Array, offset: number, length: number): number;
  adler32(bytes: Uint8Array, offset: number, length: number): number;
  xxh32(bytes: Uint8Array, offset: number, length: number, seed: number): number;
  /** Adds to the hash in `state`, which starts as 40 zeros. Returns the hash so far. */
  continueXxh32(bytes: Uint8Array, offset: number, length: number, state: Uint8Array): number;
  /** Returns the length. The output must have room for the worst case. */
  compressFastLz(...args: [...BlockRanges, level: 1 | 2]): number;
  /** Returns 0 if the input fills the output exactly, or else the number of the fault. */
  decompressFastLz(...args: [...BlockRanges, maxLevel: 1 | 2]): number;
  /** Returns the length. The output must have room for the worst case. */
  compressLz4(...args: BlockRanges): number;
  compressLz4High(...args: BlockRanges): number;
  /** The plain length of a block, if it is sound. */
  measureLz4(bytes: Uint8Array, offset: number, length: number): number;
  /** Returns as `decompressFastLz` does. */
  decompressLz4(...args: BlockRanges): number;
  decompressLinkedLz4(...args: [...BlockRanges, history: Uint8Array]): number;
  /** These return as the pair for FastLZ does. */
  compressSnappy(...args: BlockRanges): number;
  decompressSnappy(...args: BlockRanges): number;
  /** XORs the range with a WebSocket masking key. Returns whether the result is all ASCII. */
  applyMask(bytes: Uint8Array, offset: number, length: number, key: number): boolean;
  /** Detaches an array that has its ArrayBuffer to itself. Returns whether it could. */
  freeArray(bytes: Uint8Array): boolean;
}

/** `undefined` on the portable transport. */
export const addon = chosenBinary as (Addon & NativeCodecs) | undefined;
