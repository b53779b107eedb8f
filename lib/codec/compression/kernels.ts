// Our own block codecs, which work in place on pooled memory. engines.ts says when they are used.
import { addon } from '../../addon';
import type { ByteBuf, ByteBufAllocator } from '../../buffer';
import * as plain from '../plain/fastlz';
import { fastLzBound, lz4Bound, snappyBound } from './bounds';
import { Fault } from './errors';
import { type Range, roomIn } from './ranges';

/** Only FastLZ has a JavaScript fallback. The other kernels are used only with the addon. */
const fastLz = addon ?? plain;

/** The faults for status 1 and up, in the order of `BlockStatus` in native/codec/block_status.h. */
const FAULTS = [
  'its first byte is invalid',
  'it ends inside an instruction',
  'a match has a distance of 0, or reaches back before the start',
  'it holds more bytes than its header states',
  'it holds fewer bytes than its header states',
];

/** A decoder succeeds only if it has written all of `block`, so no old bytes become readable. */
function filled(block: ByteBuf, length: number, status: number): ByteBuf {
  if (status === 0) return block.setIndex(0, length);
  block.release();
  throw new Fault('corrupt', `the block is damaged (${FAULTS[status - 1]})`);
}

export function compressFastLz({ bytes, offset, length }: Range, out: ByteBuf, level: 1 | 2): void {
  const { bytes: to, offset: at, length: room } = roomIn(out, fastLzBound(length));
  out.writerIndex += fastLz.compressFastLz(bytes, offset, length, to, at, room, level);
}

export function decompressFastLz(
  { bytes, offset, length }: Range,
  plainLength: number,
  maxLevel: 1 | 2,
  alloc: ByteBufAllocator,
): ByteBuf {
  if (plainLength === 0) throw new Fault('corrupt', 'a compressed chunk states a length of 0');
  const block = alloc.buffer(plainLength);
  const { bytes: to, offset: at } = roomIn(block, plainLength);
  const status = fastLz.decompressFastLz(bytes, offset, length, to, at, plainLength, maxLevel);
  return filled(block, plainLength, status);
}

export function compressLz4({ bytes, offset, length }: Range, out: ByteBuf, isHigh: boolean): void {
  const { bytes: to, offset: at, length: room } = roomIn(out, lz4Bound(length));
  out.writerIndex += isHigh
    ? addon!.compressLz4High(bytes, offset, length, to, at, room)
    : addon!.compressLz4(bytes, offset, length, to, at, room);
}

export function decompressLz4(
  { bytes, offset, length }: Range,
  plainLength: number,
  alloc: ByteBufAllocator,
  history?: Uint8Array,
): ByteBuf {
  const block = alloc.buffer(plainLength);
  const { bytes: to, offset: at } = roomIn(block, plainLength);
  const status =
    history === undefined
      ? addon!.decompressLz4(bytes, offset, length, to, at, plainLength)
      : addon!.decompressLinkedLz4(bytes, offset, length, to, at, plainLength, history);
  return filled(block, plainLength, status);
}

/** Makes two passes, so that the result's buffer has the block's size and not `limit`. */
export function decompressLz4UpTo(
  payload: Range,
  limit: number,
  alloc: ByteBufAllocator,
  history?: Uint8Array,
): ByteBuf | undefined {
  const plainLength = addon!.measureLz4(payload.bytes, payload.offset, payload.length);
  return plainLength > limit ? undefined : decompressLz4(payload, plainLength, alloc, history);
}

export function compressSnappy({ bytes, offset, length }: Range, out: ByteBuf): void {
  const { bytes: to, offset: at, length: room } = roomIn(out, snappyBound(length));
  out.writerIndex += addon!.compressSnappy(bytes, offset, length, to, at, room);
}

export function decompressSnappy(
  { bytes, offset, length }: Range,
  plainLength: number,
  alloc: ByteBufAllocator,
): ByteBuf {
  const block = alloc.buffer(plainLength);
  const { bytes: to, offset: at } = roomIn(block, plainLength);
  const status = addon!.decompressSnappy(bytes, offset, length, to, at, plainLength);
  return filled(block, plainLength, status);
}
