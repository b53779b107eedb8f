// How the compiler follows a chain's two types from one handler to the next. Nothing here runs.
import type { ByteBuf } from '../buffer';
import type { Address } from './address';
import type { DatagramPacket } from './datagram-packet';

/** What a stream can send. */
export type StreamWritable = ByteBuf | Uint8Array | string;

/** What a datagram channel can send. Bare bytes go to the sender of a request, or to the peer. */
export type DatagramWritable = DatagramPacket<Address | undefined> | StreamWritable;

/**
 * Whether a handler must be given only its own type, or lets other messages pass by.
 *
 * If they pass, the chain's type becomes a union. They pass a `ByteToMessageDecoder`, and a codec
 * that overrides `acceptInboundMessage` or `acceptOutboundMessage`.
 */
export type OtherMessages = 'refused' | 'passed';

// The types are parameters of methods, which the compiler compares in both directions. So they make
// no handler less assignable to another.

/**
 * For a handler's `declare readonly chainTypes?:`. The handler reads `In`, and passes on `Out`. Join
 * it to an {@link Encodes} with `&`.
 */
export interface Decodes<In, Out, Others extends OtherMessages = OtherMessages> {
  /** Carries the types for the compiler. No handler has this method at run time. */
  decodes(input: In, output: Out, others: Others): void;
}

/** For a handler's `declare readonly chainTypes?:`. It takes writes of `In`, and writes `Out`. */
export interface Encodes<In, Out, Others extends OtherMessages = OtherMessages> {
  /** Carries the types for the compiler. No handler has this method at run time. */
  encodes(input: In, output: Out, others: Others): void;
}

/** What a handler declares that `Method` takes, gives and lets pass, or `undefined`. */
export type Declared<Handler, Method extends 'decodes' | 'encodes'> = Handler extends {
  readonly chainTypes?: infer Types;
}
  ? Types extends {
      [M in Method]: (input: infer In, output: infer Out, others: infer Others) => void;
    }
    ? [In, Out, [Others] extends ['passed'] ? true : IsChoosy<Handler, Method>]
    : never
  : never;

/**
 * Whether a subclass of a codec base looks at a message before it accepts it. The parameter of the
 * base's own method is optional, and that of an override which uses it is not.
 */
export type IsChoosy<Handler, Method> = Handler extends {
  [M in Method extends 'decodes' ? 'acceptInboundMessage' : 'acceptOutboundMessage']: (
    ...args: infer Args
  ) => boolean;
}
  ? [] extends Args
    ? false
    : true
  : false;

/** What the step behind `Handler` reads. */
export type ReadsAfter<Handler, Reads> = [Declared<Handler, 'decodes'>] extends [never]
  ? Reads
  : Declared<Handler, 'decodes'> extends [infer In, infer Out, infer Passes]
    ? Out | (Passes extends true ? Exclude<Reads, In> : never)
    : never;

/** A stream or an async iterable whose chunks are `Chunk`, or such bodies in turn. */
export type BodyOf<Chunk> =
  | AsyncIterable<Chunk | BodyOf<Chunk>>
  // The DOM's types give a web stream its iterator only with the library "DOM.AsyncIterable".
  | { pipeTo: unknown; tee(): unknown; getReader(): { read(): Promise<{ value?: Chunk }> } };

/** The bodies that `Handler` takes, if it declares that it writes their chunks. */
export type BodiesFor<Handler, Writes> = Handler extends { readonly chainTypes?: infer Types }
  ? Types extends { writesChunks(): void }
    ? BodyOf<Writes>
    : never
  : never;

/** What the step behind `Handler` may write. Files and streams must not slip past an encoder of bytes. */
export type WritesAfter<Handler, Writes> = [Declared<Handler, 'encodes'>] extends [never]
  ? Writes | BodiesFor<Handler, Writes>
  : Declared<Handler, 'encodes'> extends [infer In, unknown, infer Passes]
    ? | In
      | (Passes extends true
          ? ByteBuf extends In
            ? Exclude<Writes, AsyncIterable<unknown>>
            : Writes
          : never)
    : never;

/** `unknown` if `Handler` can read `Reads`. Otherwise a type that no handler has, and that says why. */
export type CheckReads<Handler, Reads> = [Declared<Handler, 'decodes'>] extends [never]
  ? unknown
  : Declared<Handler, 'decodes'> extends [infer In, unknown, infer Passes]
    ? [Reads] extends [In]
      ? unknown
      : [Passes, [Extract<Reads, In> | Extract<In, Reads>] extends [never] ? false : true] extends [
            true,
            true,
          ]
        ? unknown
        : { 'the handler reads': In; 'but the chain gives it': Reads }
    : never;

/** The same for what it writes. A handler that does not say, with `unknown`, is believed. */
export type CheckWrites<Handler, Writes> = [Declared<Handler, 'encodes'>] extends [never]
  ? unknown
  : Declared<Handler, 'encodes'> extends [unknown, infer Out, unknown]
    ? [unknown extends Out ? never : Out] extends [Writes]
      ? unknown
      : { 'the handler writes': Out; 'but the chain takes': Writes }
    : never;

/** `T`, which the compiler cannot infer from here. */
export type Given<T> = [T][T extends unknown ? 0 : never];
