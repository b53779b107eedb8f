// Finds the cgroup files that hold the limits set by a container or a service manager.
import { readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';

/** Returns an empty string if the file is missing, or Node's permission model denies access. */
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
 * Lists the mounted folders of this process's cgroup and of its ancestors, whose limits also apply.
 * Under cgroup v1 they are the folders of `controller`. See cgroups(7).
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
