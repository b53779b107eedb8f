import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { cgroupFolders, textOf } from '../common';

/** In cores. No quota is "max" in version 2 of cgroups, and -1 in version 1. */
function quotaIn(folder: string): number {
  const read = (name: string): string => textOf(join(folder, name));
  const text = read('cpu.max') || `${read('cpu.cfs_quota_us')} ${read('cpu.cfs_period_us')}`;
  const [quota, period] = text.split(/\s+/).map(Number);
  return quota > 0 && period > 0 ? quota / period : Infinity;
}

/**
 * How many threads can be kept busy. Node 20 overlooks a CPU quota, and later versions that of a
 * group further up. A part of a core is rounded down, as they do.
 */
export function usableCores(): number {
  const quota = Math.min(...cgroupFolders('cpu').map(quotaIn));
  return Math.max(1, Math.min(availableParallelism(), Math.floor(quota)));
}
