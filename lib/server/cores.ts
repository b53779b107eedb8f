import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { cgroupFolders, textOf } from '../common';

/** The CPU quota in cores. cgroup v2 writes "max" for no quota, and v1 writes -1. */
function quotaIn(folder: string): number {
  const read = (name: string): string => textOf(join(folder, name));
  const text = read('cpu.max') || `${read('cpu.cfs_quota_us')} ${read('cpu.cfs_period_us')}`;
  const [quota, period] = text.split(/\s+/).map(Number);
  return quota > 0 && period > 0 ? quota / period : Infinity;
}

/**
 * How many threads can be kept busy. Node 20 ignores CPU quotas, and later versions ignore those of
 * ancestor cgroups. A fractional quota is rounded down, as Node does.
 */
export function usableCores(): number {
  const quota = Math.min(...cgroupFolders('cpu').map(quotaIn));
  return Math.max(1, Math.min(availableParallelism(), Math.floor(quota)));
}
