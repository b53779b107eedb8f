// How a server in a child process talks to the benchmark that started it.
import { createInterface } from 'node:readline';

/** Prints the port, and then answers each line of input with the resident memory in bytes. */
export function reportIn(port: number): void {
  console.log(port);
  createInterface({ input: process.stdin })
    .on('line', () => {
      globalThis.gc?.();
      console.log(process.memoryUsage.rss());
    })
    .on('close', () => process.exit());
}
