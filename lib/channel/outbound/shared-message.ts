import { isUint8Array } from 'node:util/types';
import { ByteBuf, retain } from '../../buffer';
import { releaseIfLive } from '../../buffer/internal';
import { isBody } from '../../common';
import { DatagramPacket } from '../datagram-packet';
import type { ChannelHandler } from '../pipeline/handler';
import { estimateSize } from './write-queue';

/** Channels whose encoders all differ have nothing to share, and must not make the search long. */
const MAX_ENCODINGS = 16;

/** One form of a shared message, with the forms that encoders have made of it. It owns them all. */
interface Encoding {
  readonly key: unknown;
  readonly message: unknown;
  readonly next: Encoding[];
}

/** The form that the shared message has reached, while it is written to one channel. */
let current: Encoding | undefined;

/** A reference for one channel. A buffer gets indexes of its own, which an encoder may move. */
export function share(message: unknown): unknown {
  if (message instanceof ByteBuf) return message.retainedDuplicate();
  if (message instanceof DatagramPacket)
    return message.replace(message.content.retainedDuplicate());
  return retain(message);
}

function isSame(known: unknown, message: unknown): boolean {
  if (!(known instanceof ByteBuf && message instanceof ByteBuf)) return known === message;
  const isSameStart = known.base + known.reader === message.base + message.reader;
  return (
    known.storage === message.storage &&
    isSameStart &&
    known.readableBytes === message.readableBytes
  );
}

/**
 * Returns `encode(message, context)`. For a {@link SharedMessage}, only the first of the encoders with
 * this `key` is called, and the others get its result. `encode` takes ownership of the message.
 */
export function encodeOnce<Message, Context, Result>(
  key: unknown,
  message: Message,
  encode: (message: Message, context: Context) => Result,
  context: Context,
): Result {
  const from = current;
  if (from === undefined || !isSame(from.message, message)) return encode(message, context);
  let known = from.next.find((each) => each.key === key);
  if (known === undefined) {
    current = undefined;
    const result = encode(message, context);
    if (from.next.length === MAX_ENCODINGS || isBody(result)) return result;
    known = { key, message: detached(result), next: [] };
    from.next.push(known);
  } else {
    releaseIfLive(message);
  }
  current = known;
  return share(known.message) as Result;
}

export const isSharing = (): boolean => current !== undefined;

/**
 * The message to give to `handler`, whose ownership passes on. A handler may change what it is given,
 * so the sharing ends at one that does not promise otherwise with `sharesMessages`.
 */
export function unshared(message: unknown, handler: ChannelHandler): unknown {
  if (handler.sharesMessages === true) return message;
  current = undefined;
  if (!(message instanceof ByteBuf)) return detached(message);
  try {
    return message.copy();
  } finally {
    message.release();
  }
}

/** Whoever has made an array may fill it again as soon as its write returns. */
function detached(message: unknown): unknown {
  if (Buffer.isBuffer(message)) return Buffer.from(message);
  return isUint8Array(message) ? message.slice() : message;
}

function release({ message, next }: Encoding): void {
  releaseIfLive(message);
  next.forEach(release);
}

/** One message for many channels, which share the work of their encoders and the bytes. */
export class SharedMessage {
  private readonly root: Encoding;
  private references = 1;

  /** Takes ownership of `message`. `size` is about how many bytes it has. */
  constructor(
    message: unknown,
    readonly size = estimateSize(message),
  ) {
    this.root = { key: undefined, message: detached(message), next: [] };
  }

  get message(): unknown {
    return this.root.message;
  }

  /** Calls `target.writePush` with a reference of its own to the message. */
  writeTo(target: { writePush(message: unknown): unknown }): void {
    const outer = current;
    current = this.root;
    try {
      target.writePush(share(this.root.message));
    } finally {
      current = outer;
    }
  }

  retain(): this {
    this.references++;
    return this;
  }

  release(): void {
    if (--this.references === 0) release(this.root);
  }
}
