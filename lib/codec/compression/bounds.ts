// Upper bounds on the length of raw blocks. Each function mirrors its namesake in native/codec/.

/** No byte of an LZ4 block stands for more plain bytes than this. */
export const LZ4_MAX_EXPANSION = 255;

export function fastLzBound(length: number): number {
  return length + (length >>> 5) + 40;
}

export function lz4Bound(length: number): number {
  return length + Math.floor(length / 255) + 16;
}

export function snappyBound(length: number): number {
  return length + Math.floor(length / 6) + 32;
}
