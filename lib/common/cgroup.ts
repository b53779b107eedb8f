// Where the limits that a container or a service manager has put on this process can be read.
import { readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';

/** Empty if there is no such file, or the permission model keeps it from us. */
export function textOf(file: string): string {
  try {
    return readFileSync(file, 'utf8');
  } catch {
    return '';
  }
}

/** The kernel writes a space in a path as \040. */
const unescaped = (path: string): string =>
  path.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));

/**
 * The folders of this process's control group and of the groups above it, whose limits also hold,
 * as far as they are mounted. Those of version 1 are for `controller`. See cgroups(7).
 */
export function cgroupFolders(controller: string): string[] {
  const memberships = [...textOf('/proc/self/cgroup').matchAll(/^\d+:([^:\n]*):(.*)$/gm)];
  const mounts = /^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$/gm;
  const folders = new Set<string>();
  for (const [, root, mount, type, flags] of textOf('/proc/self/mountinfo').matchAll(mounts)) {
    if (type === 'cgroup' && !flags.split(',').includes(controller)) continue;
    const name = type === 'cgroup' ? controller : '';
    const group = memberships.find(([, names]) => names.split(',').includes(name))?.[2];
    if (group === undefined) continue;
    const top = unescaped(mount);
    const below = relative(unescaped(root), group);
    // A container may see only its own group, under a name that is not the one in /proc.
    let folder = below.split('/')[0] === '..' ? top : join(top, below);
    for (; folder.length > top.length; folder = dirname(folder)) folders.add(folder);
    folders.add(top);
  }
  return [...folders];
}
