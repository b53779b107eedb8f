// Fills prebuilds/ for `npm pack`. prebuildify empties build/, so each architecture is built in a
// folder of its own under out/, and again only if a source has changed.
// usage: node scripts/prebuild.mjs [--all]   (--all fails rather than leave an architecture out)
import { spawnSync } from 'node:child_process';
import { copyFileSync, cpSync, mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import {
  addonSources,
  fail,
  installDependencies,
  isStale,
  root,
  run,
  useOwnHeaders,
} from './commands.mjs';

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
  const made = join(folder, 'prebuilds');
  const binary = join(made, `linux-${arch}/millrace.glibc.node`);
  if (isStale(binary, addonSources())) {
    rmSync(folder, { recursive: true, force: true });
    mkdirSync(folder, { recursive: true });
    symlinkSync('../../../native', join(folder, 'native'));
    copyFileSync('binding.gyp', join(folder, 'binding.gyp'));
    process.env.CXX = process.env.CXX_target = process.env.LINK = compiler;
    const target = ['--napi', `--target=node@${process.versions.node}`, `--arch=${arch}`];
    const name = ['--name=millrace', '--libc=glibc', '--tag-libc'];
    run('node_modules/.bin/prebuildify', `--cwd=${join(root, folder)}`, ...target, ...name);
  }
  run(process.execPath, 'scripts/symbols.mjs', binary);
  cpSync(made, 'prebuilds', { recursive: true });
}

if (process.platform !== 'linux')
  fail('The package is packed on Linux, which its binaries are for.');
const targets = TARGETS.filter(hasCompiler);
installDependencies();
useOwnHeaders();
process.env.GYP_DEFINES = 'millrace_prebuild=1';
process.env.JOBS ||= 'max';
process.env.npm_config_loglevel = 'error';
for (const { arch } of TARGETS) rmSync(`prebuilds/linux-${arch}`, { recursive: true, force: true });
targets.forEach(prebuild);
