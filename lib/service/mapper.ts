import { isReferenceCounted } from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import {
  type ChannelHandler,
  type ChannelHandlerContext,
  type ChannelPromise,
  DatagramPacket,
} from '../channel';
import { IllegalStateError, isAsync } from '../common';
import type { Addresses } from './addresses';
import { inherit } from './ownership';

type Convert = (message: unknown) => unknown;

/** Takes ownership of `message`, also if `convert` throws. The caller owns the result. */
function apply(convert: Convert, name: string, message: unknown): unknown {
  const counted = isReferenceCounted(message) ? message : undefined;
  const countBefore = counted?.refCnt ?? 0;
  let isInherited = false;
  try {
    const result = convert(message);
    if (isAsync(result)) {
      result.then(releaseIfLive, () => {});
      throw new IllegalStateError(`${name}() of a map must not be async`);
    }
    // A function that has retained its input has seen to the result's reference itself.
    isInherited = counted?.refCnt === countBefore && inherit(result, message);
    return result;
  } finally {
    if (counted !== undefined && !isInherited) releaseIfLive(counted);
  }
}

/** The `decode` of a `map`. */
export class MapDecoder implements ChannelHandler {
  constructor(
    private readonly decode: Convert,
    private readonly addresses: Addresses | undefined,
  ) {}

  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    const { addresses } = this;
    if (addresses === undefined || !(message instanceof DatagramPacket)) {
      return this.passOn(ctx, message);
    }
    // An earlier handler may have kept the packet for a while, or changed its addresses.
    const outer = addresses.reading;
    addresses.reading = message as DatagramPacket;
    this.passOn(ctx, message);
    addresses.reading = outer;
  }

  private passOn(ctx: ChannelHandlerContext, message: unknown): void {
    let decoded: unknown;
    try {
      decoded = apply(this.decode, 'decode', message);
    } catch (error) {
      return void ctx.fireExceptionCaught(error);
    }
    ctx.fireChannelRead(decoded);
  }
}

const applyEncode = (message: unknown, encode: Convert): unknown =>
  apply(encode, 'encode', message);

/** The `encode` of a `map`. An error fails that write alone. */
export class MapEncoder implements ChannelHandler {
  /** It changes no message, so a topic's subscribers may share theirs. */
  readonly sharesMessages: boolean = true;

  constructor(private readonly encode: Convert) {}

  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    ctx.write(ctx.encodeOnce(this.encode, message, applyEncode, this.encode), promise);
  }
}
