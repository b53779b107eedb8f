// Finds the addon's binary, or says what to do about its absence.
import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { familySync, MUSL } from 'detect-libc';
import { MillraceError, toError } from './common/errors';

const root = join(__dirname, '..');
const REBUILD =
  'Run "npm rebuild millrace" with install scripts allowed. ' +
  'That needs Python 3, make, a C++17 compiler and the Linux headers.';

class UnsupportedRuntimeError extends MillraceError {
  readonly code = 'ERR_MILLRACE_UNSUPPORTED_RUNTIME';
}

class BinaryError extends MillraceError {
  readonly code = 'ERR_MILLRACE_NO_BINARY';
}

/** The addon calls libuv, so another runtime would load it and then abort at the first socket. */
function checkRuntime(): void {
  const { bun, deno } = process.versions;
  const other = bun ? `Bun ${bun}` : deno ? `Deno ${deno}` : undefined;
  if (other !== undefined) {
    throw new UnsupportedRuntimeError(
      `millrace needs Node's event loop and does not run on ${other}. ` +
        'Start the program with Node.js 20.17 or newer.',
    );
  }
  if (process.platform !== 'linux') {
    throw new UnsupportedRuntimeError(
      `millrace needs epoll and does not run on ${process.platform}. ` +
        'Start the program on Linux, in a container or virtual machine if need be.',
    );
  }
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

export function loadBinary(): unknown {
  checkRuntime();
  const chosen = process.env.MILLRACE_PREBUILD;
  const built = resolve(chosen || root, 'build/Release/millrace.node');
  if (chosen) return load(built, 'Correct or unset MILLRACE_PREBUILD.');
  // The prebuilds in a checkout are those of the last `npm pack`, whatever has changed since.
  if (existsSync(join(root, 'lib/binary.ts'))) return load(built, 'Run "npm run build".');
  if (existsSync(built)) return load(built, REBUILD);

  const libc = familySync() === MUSL ? 'musl' : 'glibc';
  const prebuilt = join(root, `prebuilds/linux-${process.arch}/millrace.${libc}.node`);
  if (existsSync(prebuilt)) return load(prebuilt, REBUILD);
  throw new BinaryError(
    `millrace has no prebuilt binary for linux-${process.arch} with ${libc}, ` +
      `and none was built when it was installed in ${root}. ${REBUILD}`,
  );
}
