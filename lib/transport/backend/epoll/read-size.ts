// How much room a stream's next read gets. A read that fills its buffer costs another system call
// to learn that nothing is left, and a buffer that is too big wastes memory while it is kept.

const MIN_READ_SIZE = 512;
const MAX_READ_SIZE = 128 * 1024;
export const FIRST_READ_SIZE = 2048;

/** Grows fourfold after a full read, and halves after one that used less than a quarter. */
export function nextReadSize(size: number, used: number): number {
  if (used === size) return Math.min(size * 4, MAX_READ_SIZE);
  return used * 4 < size && size > MIN_READ_SIZE ? size >> 1 : size;
}
