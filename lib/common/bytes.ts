// Counts of bytes that every layer needs. Buffers and channels are recognised by their shape.

/** How many bytes a string takes in UTF-8, or an array or a `ByteBuf` has. It is 0 for anything else. */
export function sizeOf(message: unknown): number {
  if (typeof message === 'string') return Buffer.byteLength(message);
  if (ArrayBuffer.isView(message)) return message.byteLength;
  return (message as { readableBytes?: number } | null | undefined)?.readableBytes ?? 0;
}

interface Sender {
  readonly sentBytes: number;
  readonly unacknowledgedBytes: number | undefined;
}

/**
 * How many bytes a channel's peer has taken, as far as the transport can tell. The kernel has no event
 * for them, so a slow peer's progress shows only between two calls.
 */
export function acknowledgedBytes(channel: Sender): number {
  return channel.sentBytes - (channel.unacknowledgedBytes ?? 0);
}
