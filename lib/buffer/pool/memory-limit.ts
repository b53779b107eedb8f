// Finds how much memory the process may use. Node reports the lower of a cgroup's soft and hard
// limits, although only the hard one is enforced, and ignores the limits of ancestor cgroups.
import { totalmem } from 'node:os';
import { join } from 'node:path';
import { cgroupFolders, textOf } from '../../common';

/** No limit is written as "max", or as a number near 2 ** 63. */
const toLimit = (text: string | undefined): number => Number(text) || Infinity;

/** In bytes: the lowest hard limit on the process, or else the machine's memory. */
export function memoryLimit(): number {
  const folders = cgroupFolders('memory');
  const read = (...names: string[]): string[] =>
    folders.flatMap((folder) => names.map((name) => textOf(join(folder, name))));
  const soft = read('memory.high', 'memory.soft_limit_in_bytes').map(toLimit);
  const hard = [
    ...read('memory.max', 'memory.limit_in_bytes'),
    // In version 1 this also covers the groups that lie above the mount.
    ...read('memory.stat').map((text) => /^hierarchical_memory_limit (\d+)/m.exec(text)?.[1]),
  ].map(toLimit);
  // With no limit Node reports undefined, 0 or about 2 ** 64, depending on its version.
  const reported = process.constrainedMemory() || Infinity;
  return Math.min(soft.includes(reported) ? Infinity : reported, ...hard, totalmem());
}
