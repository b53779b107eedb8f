// npm's install script: builds the addon, unless the package has a binary that loads here.
// It never fails, since the portable transport needs no addon.
import { spawnSync } from 'node:child_process';
import { existsSync, rmSync } from 'node:fs';
import { attempt, root, useOwnHeaders } from './commands.mjs';

process.chdir(root);

/** @returns {boolean} */
function isBuildNeeded() {
  if (process.platform !== 'linux') return false;
  // npm installs a clone's dependencies only to pack it, and runs this again where it unpacks it.
  if (process.env._PACOTE_NO_PREPARE_ && existsSync('lib')) return false;
  if (process.env.npm_config_build_from_source === 'true') return true;
  // In a process of its own, which a binary for another system may crash.
  const { status, stderr } = spawnSync(process.execPath, ['dist/addon.js'], {
    encoding: 'utf8',
    env: { ...process.env, MILLRACE_TRANSPORT: 'native' },
  });
  // Bun can install for Node, and no build would suit Bun itself.
  return status !== 0 && !stderr.includes('ERR_MILLRACE_UNSUPPORTED_RUNTIME');
}

if (isBuildNeeded()) {
  console.error('Building millrace. It needs Python 3, make, a C++17 compiler and Linux headers.');
  rmSync('build', { recursive: true, force: true });
  useOwnHeaders();
  // npm puts its own node-gyp on the path.
  const isBuilt =
    attempt('node-gyp', 'configure', '--loglevel=error') &&
    attempt('node-gyp', 'build', '--loglevel=error', `--jobs=${process.env.JOBS || 'max'}`);
  if (!isBuilt) {
    rmSync('build', { recursive: true, force: true });
    console.error(
      'millrace could not be built. Unless a prebuilt binary loads, it will use its portable ' +
        'transport, which is slower. To try again, run "npm rebuild millrace".',
    );
  }
}
