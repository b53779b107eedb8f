// Takes a checkout to a working build, and redoes only what is out of date. It is JavaScript
// because it runs before the TypeScript compiler is installed.
// usage: node scripts/build.mjs [--programs]   (--programs adds the examples and benchmarks)
import {
  addonSources,
  installDependencies,
  isStale,
  root,
  run,
  useOwnHeaders,
} from './commands.mjs';

process.chdir(root);

/** @returns {void} */
function buildAddon() {
  const gyp = 'node_modules/.bin/node-gyp';
  if (!isStale('build/Release/millrace.node', addonSources())) return;

  useOwnHeaders();
  if (isStale('build/Makefile', ['binding.gyp'])) {
    run(gyp, 'configure', '--loglevel=error', '--', '-Dmillrace_werror=1');
  }
  run(gyp, 'build', '--loglevel=error', '--jobs=max');
}

installDependencies();
buildAddon();
run(process.execPath, 'scripts/compile.mjs');
if (process.argv.includes('--programs')) {
  run('node_modules/.bin/tsc', '-p', 'tsconfig.programs.json');
}
