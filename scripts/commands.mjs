// What the scripts that build share. It is packed too, for install.mjs.
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, statSync } from 'node:fs';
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
 * @param {string} command
 * @param {string[]} args
 * @returns {boolean} Whether it succeeded. If not, that has been printed.
 */
export function attempt(command, ...args) {
  // Standard output is left to the program that is about to be started, or to `npm pack --json`.
  const { status, error } = spawnSync(command, args, { stdio: ['ignore', 2, 2] });
  if (status === 0) return true;
  console.error(`${command} ${args.join(' ')} failed${error ? `: ${error.message}` : ''}`);
  return false;
}

/**
 * Ends the process if the command fails.
 * @param {string} command
 * @param {string[]} args
 * @returns {void}
 */
export function run(command, ...args) {
  if (!attempt(command, ...args)) process.exit(1);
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

/** @returns {string[]} All that the addon is built from. */
export function addonSources() {
  const names = readdirSync('native', { recursive: true, encoding: 'utf8' });
  const sources = names.filter((name) => /\.(cc|h|map)$/.test(name));
  return ['binding.gyp', ...sources.map((name) => join('native', name))];
}

/**
 * Most installations of Node carry their headers, which saves node-gyp a download.
 * @returns {void}
 */
export function useOwnHeaders() {
  const prefix = join(process.execPath, '../..');
  if (existsSync(join(prefix, 'include/node/node_api.h')))
    process.env.npm_config_nodedir ||= prefix;
}
