// Takes a checkout to a working build, and redoes only what is out of date. It is JavaScript
// because it runs before the TypeScript compiler is installed.
// usage: node scripts/build.mjs [--programs]   (--programs adds the examples and benchmarks)
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

/**
 * @param {string} command
 * @param {string[]} args
 * @returns {void}
 */
function run(command, ...args) {
  // Standard output is left to the program that is about to be started.
  const { status, error } = spawnSync(command, args, { stdio: ['ignore', 2, 2] });
  if (status === 0) return;
  console.error(`${command} ${args.join(' ')} failed${error ? `: ${error.message}` : ''}`);
  process.exit(status ?? 1);
}

/**
 * @param {string} target
 * @param {string[]} sources
 * @returns {boolean}
 */
function isStale(target, sources) {
  if (!existsSync(target)) return true;
  const built = statSync(target).mtimeMs;
  return sources.some((source) => statSync(source).mtimeMs > built);
}

/** @returns {void} */
function buildAddon() {
  const gyp = 'node_modules/.bin/node-gyp';
  const sources = readdirSync('native', { recursive: true, encoding: 'utf8' })
    .filter((name) => /\.(cc|h)$/.test(name))
    .map((name) => join('native', name));
  if (!isStale('build/Release/millrace.node', ['binding.gyp', ...sources])) return;

  if (isStale('build/Makefile', ['binding.gyp'])) {
    // Most installations of Node carry their headers, which saves node-gyp a download.
    const prefix = join(process.execPath, '../..');
    const headers = existsSync(join(prefix, 'include/node/node_api.h'))
      ? [`--nodedir=${prefix}`]
      : [];
    run(gyp, 'configure', '--loglevel=error', ...headers, '--', '-Dmillrace_werror=1');
  }
  run(gyp, 'build', '--loglevel=error', '--jobs=max');
}

if (isStale('node_modules/.package-lock.json', ['package-lock.json'])) {
  run('npm', 'ci', '--ignore-scripts', '--include=dev');
}
buildAddon();
run('node_modules/.bin/tsc');
if (process.argv.includes('--programs')) {
  run('node_modules/.bin/tsc', '-p', 'tsconfig.programs.json');
}
