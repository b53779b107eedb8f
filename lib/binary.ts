// Finds the addon's binary, or says what to do about its absence.
import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { familySync, MUSL } from 'detect-libc';
import { MillraceError, toError } from './common';

/** A bundler moves this code into a file of its own. One that writes an ES module has no name for it. */
const here = typeof __filename === 'string' ? __filename : resolve('bundle');
const root = join(here, '../..');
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

/**
 * Has node-gyp-build pick among the prebuilds. As it loads, it takes the system from variables that
 * are meant for cross builds, and every musl but Alpine's for glibc. So a copy that no other package
 * shares is loaded, and told the facts. The real environment, which threads share, is not written.
 */
function findPrebuild(libc: string): string | undefined {
  const id = require.resolve('node-gyp-build/node-gyp-build.js');
  const { env, arch, platform } = process;
  const shared = require.cache[id];
  const system = { LIBC: libc, npm_config_arch: arch, npm_config_platform: platform };
  let resolver: { resolve(folder: string): string };
  try {
    delete require.cache[id];
    process.env = { ...env, ...system, PREBUILDS_ONLY: '1' };
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- It must load just now.
    resolver = require(id) as typeof resolver;
  } finally {
    process.env = env;
    if (shared) require.cache[id] = shared;
    else delete require.cache[id];
  }
  try {
    // Its last resort is any addon that lies beside Node's executable.
    const file = resolver.resolve(root);
    return file.startsWith(join(root, 'prebuilds/')) ? file : undefined;
  } catch {
    return undefined;
  }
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
  if (prebuilt !== undefined) return load(prebuilt, REBUILD);
  throw new BinaryError(
    `millrace has no prebuilt binary for linux-${process.arch} with ${libc}, ` +
      `and none was built when it was installed in ${root}. ${REBUILD}`,
  );
}

export function loadBinary(): unknown {
  checkRuntime();
  try {
    return findAndLoad();
  } catch (cause) {
    if (process.env.MILLRACE_PREBUILD || here === join(root, 'dist/binary.js')) throw cause;
    throw new BinaryError(
      'millrace has been bundled into another file, where it cannot find its binary. ' +
        'Mark it as external (for esbuild, --external:millrace), and install it beside the bundle.',
    );
  }
}
