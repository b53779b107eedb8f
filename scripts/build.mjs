// Takes a checkout to a working build, and redoes only what is out of date. It is JavaScript
// because it runs before the TypeScript compiler is installed.
// usage: node scripts/build.mjs [--programs]   (--programs adds the examples and benchmarks)
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { configureAddon, installDependencies, isStale, root, run } from './commands.mjs';

process.chdir(root);

/** @returns {void} */
function buildAddon() {
  const gyp = 'node_modules/.bin/node-gyp';
  const sources = readdirSync('native', { recursive: true, encoding: 'utf8' })
    .filter((name) => /\.(cc|h)$/.test(name))
    .map((name) => join('native', name));
  if (!isStale('build/Release/millrace.node', ['binding.gyp', ...sources])) return;

  if (isStale('build/Makefile', ['binding.gyp'])) configureAddon(gyp, [], ['millrace_werror=1']);
  run(gyp, 'build', '--loglevel=error', '--jobs=max');
}

installDependencies();
buildAddon();
run('node_modules/.bin/tsc');
if (process.argv.includes('--programs')) {
  run('node_modules/.bin/tsc', '-p', 'tsconfig.programs.json');
}
