/** The delays between attempts to connect, in ms. Each is from `minDelay` to `maxDelay`. */
export class Backoff {
  private ceiling = 0;

  constructor(
    private readonly minDelay: number,
    readonly maxDelay: number,
  ) {}

  /** Doubles the delay. It is random so that clients that lost one server do not return together. */
  next(): number {
    this.ceiling = Math.min(2 * Math.max(this.ceiling, this.minDelay, 1), this.maxDelay);
    const floor = Math.max(this.ceiling / 2, this.minDelay);
    return floor + Math.random() * (this.ceiling - floor);
  }

  reset(): void {
    this.ceiling = 0;
  }
}
