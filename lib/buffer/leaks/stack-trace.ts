import { dirname, sep } from 'node:path';

// The build puts all of lib/buffer in one file. A user's ES module bundle has no `__filename`, and
// must still load far enough to report that the package cannot be bundled.
const BUFFER_CODE = typeof __filename === 'string' ? __filename : `.${sep}`;
const LIBRARY_CODE = dirname(BUFFER_CODE) + sep;
/** Enough for the frames inside lib/buffer, and `SHOWN_FRAMES` more. */
const CAPTURED_FRAMES = 16;
const SHOWN_FRAMES = 8;

/** A function or class whose frame, and all inside it, a trace leaves out. */
export type Boundary = Parameters<typeof Error.captureStackTrace>[1];

/** Where the program was. Capturing is cheap; most of the cost comes with `resolve`. */
export class StackTrace {
  private raw: { stack?: unknown } | undefined = {};
  private lines: readonly string[] = [];
  private entry: string | undefined = undefined;

  constructor(boundary?: Boundary) {
    const limit = Error.stackTraceLimit;
    // Unlike an assignment, this does not throw under --frozen-intrinsics.
    Reflect.set(Error, 'stackTraceLimit', CAPTURED_FRAMES);
    Error.captureStackTrace(this.raw!, boundary);
    Reflect.set(Error, 'stackTraceLimit', limit);
  }

  /** Turns the trace into text. Until then it keeps every frame's `this` and closure alive. */
  resolve(): this {
    if (this.raw === undefined) return this;
    const { stack } = this.raw;
    this.raw = undefined;
    const lines = typeof stack === 'string' ? stack.split(/\n\s*at /).slice(1) : [];
    const start = Math.max(0, lines.findIndex(isCaller));
    this.entry = /(\w+)\]? \(/.exec(lines[start - 1] ?? '')?.[1];
    this.lines = lines.slice(start, start + SHOWN_FRAMES);
    return this;
  }

  /** The frames, innermost first, from the caller of the buffer's or allocator's method. */
  get frames(): readonly string[] {
    return this.resolve().lines;
  }

  /** The name of that method. */
  get method(): string | undefined {
    return this.resolve().entry;
  }

  /** The innermost frame of the user's own code, or failing that the innermost. */
  get site(): string {
    const isOwn = (line: string): boolean => isCaller(line) && !line.includes(LIBRARY_CODE);
    return this.frames.find(isOwn) ?? this.frames[0] ?? 'an unknown place';
  }
}

function isCaller(line: string): boolean {
  return !line.includes(BUFFER_CODE) && !/<anonymous>\)$|(^|\()node:/.test(line);
}
