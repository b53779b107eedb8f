// As native/memory/size_classes.cc, so that a pool's metrics are the same on both transports.

const LARGEST_SLOT = 64 * 1024;
const WANTED_SLOTS_PER_SLAB = 4;

export interface SizeClass {
  readonly slotSize: number;
  /** The number of pages in each slab of this class. */
  readonly pages: number;
}

const gcd = (a: number, b: number): number => (b === 0 ? a : gcd(b, a % b));

function slabPages(slotSize: number, pageSize: number, chunkPages: number): number {
  // The shortest run of pages that the slots fill exactly.
  let pages = slotSize / gcd(slotSize, pageSize);
  if (pages > chunkPages) return Math.ceil(slotSize / pageSize);
  while (pages * pageSize < WANTED_SLOTS_PER_SLAB * slotSize && pages * 32 <= chunkPages)
    pages *= 2;
  return pages;
}

export function sizeClasses(pageSize: number, chunkPages: number, alignment: number): SizeClass[] {
  const classes: SizeClass[] = [];
  const largest = Math.min(LARGEST_SLOT, pageSize * chunkPages);
  for (let slotSize = 16, step = 16; slotSize <= largest; slotSize += step) {
    const pages = slabPages(slotSize, pageSize, chunkPages);
    if (slotSize % alignment === 0) classes.push({ slotSize, pages });
    if (slotSize === step * 8) step *= 2;
  }
  return classes;
}
