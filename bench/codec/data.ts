import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

/** The files of a folder, other than its README, joined in the order of their names. */
export function readCorpus(folder: string): Buffer {
  const names = readdirSync(folder, { withFileTypes: true })
    .filter((entry) => entry.isFile() && !entry.name.startsWith('README'))
    .map((entry) => entry.name);
  const bytes = Buffer.concat(names.sort().map((name) => readFileSync(join(folder, name))));
  if (bytes.length === 0) throw new Error(`There is nothing to compress in ${folder}`);
  return bytes;
}

/** Prose, log records and a tenth that does not compress. It is the same on every run. */
export function generateCorpus(): Buffer {
  let state = 1;
  const random = (): number => (state = (state * 48271) % 0x7fffffff) / 0x7fffffff;
  const below = (bound: number): number => Math.floor(random() * bound);
  const vocabulary = Array.from({ length: 3000 }, () =>
    String.fromCharCode(...Array.from({ length: 2 + below(8) }, () => 97 + below(26))),
  );
  // A few words are very common, as in a real language.
  const word = (): string => vocabulary[Math.floor(vocabulary.length ** random()) - 1];
  const record = (_: unknown, i: number): string =>
    JSON.stringify({ time: 1.7e12 + i * 37, path: `/${word()}/${word()}`, bytes: below(50_000) });
  return Buffer.concat([
    Buffer.from(Array.from({ length: 90_000 }, word).join(' ')),
    Buffer.from(Array.from({ length: 10_000 }, record).join('\n')),
    Buffer.alloc(130_000).map(() => below(256)),
  ]);
}
