// Finds the addon's binary, or says what to do about its absence.
import { existsSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { familySync, MUSL } from 'detect-libc';
import { MillraceError, toError } from './common';

/** A bundler moves this code into a file of its own. One that writes an ES module has no name for it. */
const here = typeof __filename === 'string' ? __filename : resolve('bundle');
const root = join(here, '../..');
const REBUILD =
  'Run "npm rebuild millrace" with install scripts allowed. ' +
  'That needs Python 3, make, a C++17 compiler and the Linux headers.';

class BinaryError extends MillraceError {
  readonly code = 'ERR_MILLRACE_NO_BINARY';
}

function load(file: string, advice: string): unknown {
  try {
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- The path is not static.
    return require(file);
  } catch (cause) {
    const reason = existsSync(file) ? toError(cause).message : `${file} does not exist`;
    throw new BinaryError(`millrace cannot load its binary: ${reason}. ${advice}`, { cause });
  }
}

/** What node-gyp-build picks among the prebuilds, or the empty string. */
function pickPrebuild(): string {
  try {
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- It has no types.
    return (require('node-gyp-build') as { resolve(folder: string): string }).resolve(root);
  } catch {
    return '';
  }
}

/**
 * node-gyp-build heeds variables that are meant for cross builds, and takes every musl but Alpine's
 * for glibc. Where that leads it to another system's file, this system's goes by its usual name.
 */
function findPrebuild(libc: string): string {
  const folder = join(root, `prebuilds/linux-${process.arch}`);
  const picked = pickPrebuild();
  const suits = dirname(picked) === folder && picked.includes(`.${libc}.`, folder.length);
  return suits ? picked : join(folder, `millrace.${libc}.node`);
}

function findAndLoad(): unknown {
  const chosen = process.env.MILLRACE_PREBUILD;
  const built = resolve(chosen || root, 'build/Release/millrace.node');
  if (chosen) return load(built, 'Correct or unset MILLRACE_PREBUILD.');
  // The prebuilds in a checkout are those of the last `npm pack`, whatever has changed since.
  if (existsSync(join(root, 'lib/binary.ts'))) return load(built, 'Run "npm run build".');
  if (existsSync(built)) return load(built, REBUILD);

  const libc = familySync() === MUSL ? 'musl' : 'glibc';
  const prebuilt = findPrebuild(libc);
  if (existsSync(prebuilt)) return load(prebuilt, REBUILD);
  throw new BinaryError(
    `millrace has no prebuilt binary for linux-${process.arch} with ${libc}, ` +
      `and none was built when it was installed in ${root}. ${REBUILD}`,
  );
}

/** For Node on Linux. */
export function loadBinary(): unknown {
  try {
    return findAndLoad();
  } catch (cause) {
    if (process.env.MILLRACE_PREBUILD || here === join(root, 'dist/binary.chunk.js')) throw cause;
    throw new BinaryError(
      'millrace has been bundled into another file, where it cannot find its binary. ' +
        'Mark it as external (for esbuild, --external:millrace), and install it beside the bundle.',
    );
  }
}
