// What the scripts that build share. It is packed too, for install.mjs.
import { spawnSync } from 'node:child_process';
import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('..', import.meta.url));

/**
 * @param {string} message
 * @returns {never}
 */
export function fail(message) {
  console.error(message);
  process.exit(1);
}

/**
 * Ends the process if the command fails.
 * @param {string} command
 * @param {string[]} args
 * @returns {void}
 */
export function run(command, ...args) {
  // Standard output is left to the program that is about to be started, or to `npm pack --json`.
  const { status, error } = spawnSync(command, args, { stdio: ['ignore', 2, 2] });
  if (status !== 0) fail(`${command} ${args.join(' ')} failed${error ? `: ${error.message}` : ''}`);
}

/**
 * @param {string} target
 * @param {string[]} sources
 * @returns {boolean}
 */
export function isStale(target, sources) {
  if (!existsSync(target)) return true;
  const built = statSync(target).mtimeMs;
  return sources.some((source) => statSync(source).mtimeMs > built);
}

/** @returns {void} */
export function installDependencies() {
  if (!isStale('node_modules/.package-lock.json', ['package-lock.json'])) return;
  // `npm pack --dry-run` would hand its flag down.
  run('npm', 'ci', '--ignore-scripts', '--include=dev', '--no-dry-run');
}

/**
 * @param {string} gyp The command that runs node-gyp.
 * @param {string[]} flags
 * @param {string[]} variables For binding.gyp, as `name=value`.
 * @returns {void}
 */
export function configureAddon(gyp, flags, variables) {
  // Most installations of Node carry their headers, which saves node-gyp a download.
  const prefix = join(process.execPath, '../..');
  const headers = existsSync(join(prefix, 'include/node/node_api.h'))
    ? [`--nodedir=${prefix}`]
    : [];
  const definitions = variables.map((variable) => `-D${variable}`);
  run(gyp, 'configure', '--loglevel=error', ...headers, ...flags, '--', ...definitions);
}
