// Makes the tarball of a release from the commit that is checked out, with both prebuilds and
// nothing left over from earlier builds. Publishing it is a separate step, done by hand.
import { execFileSync } from 'node:child_process';
import { rmSync } from 'node:fs';
import { fail, root, run } from './commands.mjs';

process.chdir(root);

/**
 * @param {string} command
 * @param {string[]} args
 * @returns {string}
 */
function outputOf(command, ...args) {
  return execFileSync(command, args, { encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'] });
}

const changes = outputOf('git', 'status', '--porcelain');
if (changes !== '') fail(`A release is made from a commit, but these have changed:\n${changes}`);

rmSync('out/prebuild', { recursive: true, force: true });
run(process.execPath, 'scripts/prebuild.mjs', '--all');
rmSync('dist', { recursive: true, force: true });
run(process.execPath, 'scripts/compile.mjs');

/** @type {[{ filename: string }]} */
const [{ filename }] = JSON.parse(outputOf('npm', 'pack', '--json', '--ignore-scripts'));
console.log(`Made ${filename}. To publish it: npm publish ./${filename}`);
