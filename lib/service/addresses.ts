// How a datagram's addresses get past steps that turn it into something else. They go beside the
// message and not around it, so that every handler in between sees what the chain's types say.
import { isUint8Array } from 'node:util/types';
import {
  ByteBuf,
  isReferenceCounted,
  type ReferenceCounted,
  release,
  retain,
  touch,
} from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import {
  type ChannelFuture,
  type ChannelHandler,
  type ChannelHandlerContext,
  type ChannelPromise,
  DatagramPacket,
} from '../channel';
import { IllegalStateError } from '../common';

/** Bare bytes as a datagram for the sender of `request`. Any other message is left as it is. */
function addressed(message: unknown, request: DatagramPacket): unknown {
  const isBytes =
    message instanceof ByteBuf || typeof message === 'string' || isUint8Array(message);
  return isBytes && request.sender !== undefined ? request.reply(message) : message;
}

/** Writes the reply to `packet`, or to a message that had no packet. Takes ownership of `reply`. */
export function writeReply(
  ctx: ChannelHandlerContext,
  reply: unknown,
  packet: DatagramPacket | undefined,
  addresses: Addresses | undefined,
): ChannelFuture {
  if (packet === undefined) {
    const { channel } = ctx;
    const hasRecipient =
      channel.capabilities.stream || channel.remoteAddress || reply instanceof DatagramPacket;
    return hasRecipient ? ctx.write(reply) : refuseUnaddressed(ctx, reply);
  }
  if (addresses === undefined) return ctx.write(addressed(reply, packet));
  const outer = addresses.answering;
  addresses.answering = packet;
  const written = ctx.write(reply);
  addresses.answering = outer;
  return written;
}

function refuseUnaddressed(ctx: ChannelHandlerContext, reply: unknown): ChannelFuture {
  releaseIfLive(reply);
  return ctx.newFailedFuture(
    new IllegalStateError(
      "The reply has no recipient. A datagram's sender is known only behind steps of the chain " +
        'that pass it on at once, or as a DatagramPacket',
    ),
  );
}

/** Comes before the first step. Only the addresses of its packets are used, never their content. */
export class Addresses implements ChannelHandler {
  /** The packet that is on its way through the steps. */
  reading: DatagramPacket | undefined = undefined;
  /** The packet whose reply is on its way back through them. */
  answering: DatagramPacket | undefined = undefined;

  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    const outer = this.reading;
    this.reading = message instanceof DatagramPacket ? (message as DatagramPacket) : undefined;
    ctx.fireChannelRead(message);
    this.reading = outer;
  }

  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    const { answering } = this;
    if (answering === undefined) return void ctx.write(message, promise);
    // What a listener writes from inside this call is no part of the reply.
    this.answering = undefined;
    try {
      ctx.write(addressed(message, answering), promise);
    } finally {
      this.answering = answering;
    }
  }
}

/** What the steps made of a packet, or the error that they failed with. It has the message's count. */
export class Envelope implements ReferenceCounted {
  constructor(
    readonly packet: DatagramPacket,
    readonly message: unknown,
    readonly error: Error | undefined,
  ) {}

  get refCnt(): number {
    return isReferenceCounted(this.message) ? this.message.refCnt : 1;
  }

  retain(increment?: number): this {
    retain(this.message, increment);
    return this;
  }

  release(decrement?: number): boolean {
    return release(this.message, decrement);
  }

  touch(hint?: unknown): this {
    touch(this.message, hint);
    return this;
  }
}

/** Comes behind the last step. It joins each message to its addresses, since both may have to wait. */
export class EnvelopeMaker implements ChannelHandler {
  constructor(private readonly addresses: Addresses) {}

  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    const packet = message instanceof DatagramPacket ? undefined : this.addresses.reading;
    ctx.fireChannelRead(packet ? new Envelope(packet, message, undefined) : message);
  }

  exceptionCaught(ctx: ChannelHandlerContext, error: Error): void {
    const packet = this.addresses.reading;
    if (packet) ctx.fireChannelRead(new Envelope(packet, undefined, error));
    else ctx.fireExceptionCaught(error);
  }
}
