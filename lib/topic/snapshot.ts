// A message is copied when it is published, because its batch leaves later, and the program may
// change the message meanwhile. `structuredClone` costs as much as posting the message alone would, so
// ordinary data is copied here.
import { isUint8Array } from 'node:util/types';
import type * as V8 from 'node:v8';
import { ByteBuf, Unpooled } from '../buffer';
import { InvalidArgumentError, isBody } from '../common';

/** What the other thread must make of the copy. */
export const enum Form {
  AsItIs,
  Buffer,
  ByteBuf,
}

/** Deeper data may have a cycle, which only `structuredClone` can copy. */
const MAX_DEPTH = 32;
const TOO_DEEP = Symbol('too deep');
/** What a value counts for, beside its text or bytes. */
const VALUE_WEIGHT = 16;

export class Snapshot {
  readonly form: Form;
  readonly value: unknown;
  /** About how many bytes it takes. */
  weight = 0;

  /** Throws if the message cannot be cloned. The message stays the caller's. */
  constructor(message: unknown) {
    const isByteBuf = message instanceof ByteBuf;
    this.form = isByteBuf ? Form.ByteBuf : Buffer.isBuffer(message) ? Form.Buffer : Form.AsItIs;
    try {
      this.value = this.copy(isByteBuf ? message.asBuffer() : message, 0);
    } catch (error) {
      if (error !== TOO_DEEP) throw error;
      this.value = this.clone(message);
    }
  }

  private copy(value: unknown, depth: number): unknown {
    this.weight += VALUE_WEIGHT + (typeof value === 'string' ? value.length : 0);
    if (typeof value === 'function' || typeof value === 'symbol') return this.clone(value);
    if (typeof value !== 'object' || value === null) return value;
    // eslint-disable-next-line @typescript-eslint/only-throw-error -- The constructor catches it.
    if (depth === MAX_DEPTH) throw TOO_DEEP;
    if (Array.isArray(value)) return value.map((each) => this.copy(each, depth + 1));
    if (isUint8Array(value)) {
      // A clone would take all of the memory that the view lies in, with other buffers' bytes.
      this.weight += value.length;
      return new Uint8Array(value);
    }
    if (value instanceof ByteBuf || isBody(value)) {
      const expected = 'data that can be cloned, with no stream, and no ByteBuf inside an object';
      throw new InvalidArgumentError("A topic's message", expected, value);
    }
    const isOrdinary = Object.prototype.toString.call(value) === '[object Object]';
    return isOrdinary
      ? this.copyFields(value as Record<string, unknown>, depth)
      : this.clone(value);
  }

  private copyFields(value: Record<string, unknown>, depth: number): object {
    const copy = { ...value };
    for (const name in copy) copy[name] = this.copy(copy[name], depth + 1);
    return copy;
  }

  private clone(value: unknown): unknown {
    const copy = structuredClone(value);
    this.weight += weightOf(copy);
    return copy;
  }
}

function weightOf(value: unknown): number {
  try {
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- Few programs need it.
    return (require('node:v8') as typeof V8).serialize(value).length;
  } catch {
    // Threads share the memory of a Blob or a SharedArrayBuffer, which cannot be serialized.
    return VALUE_WEIGHT;
  }
}

/** The message that a snapshot's value stands for. The caller owns it. */
export function restore(form: Form, value: unknown): unknown {
  if (form === Form.AsItIs) return value;
  const { buffer, byteOffset, length } = value as Uint8Array;
  const bytes = Buffer.from(buffer, byteOffset, length);
  return form === Form.Buffer ? bytes : Unpooled.wrappedBuffer(bytes);
}
