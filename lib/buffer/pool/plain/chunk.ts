/** A stretch of pages: one large buffer, or the slots of one size class. */
export interface Run {
  readonly chunk: Chunk;
  readonly firstPage: number;
  readonly pages: number;
  slab: Slab | undefined;
}

interface Slab {
  readonly sizeClass: number;
  readonly slots: number;
  /** Offsets in the chunk. The next to be taken is the last. */
  readonly free: number[];
}

/** One ArrayBuffer, cut into runs of pages. */
export class Chunk {
  /** The run that each page belongs to. */
  readonly runs: (Run | undefined)[];
  freePages: number;
  /** Whether it has been empty since the last sweep. */
  isIdle = false;

  /** `size` is the number of bytes that the chunk counts towards `maxMemory`. */
  constructor(
    readonly id: number,
    readonly memory: ArrayBuffer,
    readonly size: number,
    pages: number,
  ) {
    this.runs = new Array<Run | undefined>(pages).fill(undefined);
    this.freePages = pages;
  }

  get isEmpty(): boolean {
    return this.freePages === this.runs.length;
  }

  /** Takes the lowest adjacent free pages. */
  take(pages: number): Run | undefined {
    const { runs } = this;
    if (pages > this.freePages) return undefined;
    let firstPage = 0;
    for (let at = 0; at - firstPage < pages;) {
      if (at === runs.length) return undefined;
      const taken = runs[at];
      if (taken === undefined) at++;
      else firstPage = at += taken.pages;
    }
    const run = { chunk: this, firstPage, pages, slab: undefined };
    runs.fill(run, firstPage, firstPage + pages);
    this.freePages -= pages;
    this.isIdle = false;
    return run;
  }

  put({ firstPage, pages }: Run): void {
    this.runs.fill(undefined, firstPage, firstPage + pages);
    this.freePages += pages;
  }
}
