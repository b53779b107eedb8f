// The tables in which TypeScript and native code describe batches, as rows of 32-bit words. They
// mirror the structs in native/binding/loop.h. Any call of a handler may overwrite them.
import { addon } from '../../../addon';

/** This folder is loaded only where there is an addon. */
export const native = addon!.createLoop();

export const enum Family {
  None = 0,
  Unix = 1,
  IPv4 = 4,
  IPv6 = 6,
}

/** An address. Its first word is the family above 16 bits of port, or of path length. */
export const enum Endpoint {
  /** Four words in network order, or the bytes of a path. */
  Address = 1,
  Scope = 5,
  Words = 28,
}

/** Stored as a source address's port, to mark an address on which a datagram has arrived. */
export const IS_ARRIVAL = 1;

export const enum Ready {
  Descriptor = 0,
  Generation = 1,
  Events = 2,
  Words = 3,
}

export const enum Received {
  /** -1 if the datagram was too long for the buffer. */
  Length = 0,
  /** The size of each datagram, if the kernel has joined several. */
  Segment = 1,
  Position = 2,
  Arrival = 3,
  Sender = 9,
  Words = 37,
  MaxRows = 64,
}

export const enum Outgoing {
  Parts = 0,
  Source = 1,
  Recipient = 7,
  Words = 35,
  MaxRows = 256,
}

/** One read or write of a stream. */
export const enum Transfer {
  Descriptor = 0,
  Parts = 1,
  Result = 2,
  Words = 3,
  MaxRows = 64,
}

export const enum Part {
  /** The index of the Uint8Array among the native call's arguments. */
  Memory = 0,
  Offset = 1,
  Length = 2,
  /** For a received datagram, its offset in the native receive buffer. */
  Position = 3,
  Words = 4,
  MaxRows = 1024,
  /** A value for `Memory`: the bytes are stored in the row's own `Position` word. */
  InRow = -1,
}

/** The bits of epoll's events. */
export const enum Poll {
  In = 1,
  Out = 4,
  /** An error or a hang-up. epoll always reports these. */
  Trouble = 8 | 16,
}
