// Fills prebuilds/ for `npm pack`. Each architecture is built in a folder of its own under out/, so
// the checkout's build is left alone and only what has changed is compiled again.
// usage: node scripts/prebuild.mjs [--all]   (--all fails rather than leave an architecture out)
import { spawnSync } from 'node:child_process';
import { copyFileSync, existsSync, mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { configureAddon, fail, installDependencies, isStale, root, run } from './commands.mjs';

process.chdir(root);

const TARGETS = [
  { arch: 'x64', triplet: 'x86_64-linux-gnu' },
  { arch: 'arm64', triplet: 'aarch64-linux-gnu' },
].map(({ arch, triplet }) => ({
  arch,
  compiler: arch === process.arch ? 'g++' : `${triplet}-g++`,
}));

/**
 * @param {{ arch: string, compiler: string }} target
 * @returns {boolean}
 */
function hasCompiler({ arch, compiler }) {
  if (spawnSync(compiler, ['--version']).status === 0) return true;
  const problem = `There is no ${compiler} to build linux-${arch} with`;
  if (arch === process.arch || process.argv.includes('--all')) fail(`${problem}. Install it.`);
  console.error(`${problem}, so it is left out.`);
  return false;
}

/**
 * @param {{ arch: string, compiler: string }} target
 * @returns {void}
 */
function prebuild({ arch, compiler }) {
  const folder = `out/prebuild/${arch}`;
  mkdirSync(folder, { recursive: true });
  if (!existsSync(join(folder, 'native'))) symlinkSync('../../../native', join(folder, 'native'));

  const gyp = 'node_modules/.bin/node-gyp';
  const flags = [`--directory=${folder}`, `--arch=${arch}`];
  process.env.CXX = process.env.CXX_target = process.env.LINK = compiler;
  if (isStale(join(folder, 'build/Makefile'), ['binding.gyp'])) {
    copyFileSync('binding.gyp', join(folder, 'binding.gyp'));
    configureAddon(gyp, flags, ['millrace_prebuild=1']);
  }
  run(gyp, 'build', '--loglevel=error', '--jobs=max', ...flags);

  const binary = join(folder, 'build/Release/millrace.node');
  run(process.execPath, 'scripts/symbols.mjs', binary);
  mkdirSync(`prebuilds/linux-${arch}`, { recursive: true });
  copyFileSync(binary, `prebuilds/linux-${arch}/millrace.glibc.node`);
}

const targets = TARGETS.filter(hasCompiler);
installDependencies();
rmSync('prebuilds', { recursive: true, force: true });
targets.forEach(prebuild);
