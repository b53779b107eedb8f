// Other releases of Node, for tests of what differs between them.
const fs = require('node:fs');
const path = require('node:path');
const { root } = require('./helpers');
const { run } = require('./tools');

/** The release that stands for each major version. */
const RELEASES = { 20: '20.20.2', 22: '22.24.0', 24: '24.23.0', 26: '26.15.1' };

/**
 * Resolves to the executable of a major version, or of an exact release such as '22.7.0'. The first
 * call for a release installs it from npm under out/, so give its test some minutes.
 */
async function nodeVersion(wanted) {
  const version = RELEASES[wanted] ?? wanted;
  const name = `node-linux-${process.arch}`;
  const cwd = path.join(root, 'out/tools', `node-${version}`);
  const executable = path.join(cwd, 'node_modules', name, 'bin/node');
  const done = path.join(cwd, 'installed');
  if (!fs.existsSync(done)) {
    fs.mkdirSync(cwd, { recursive: true });
    fs.writeFileSync(path.join(cwd, 'package.json'), '{ "private": true }');
    const flags = ['--ignore-scripts', '--prefer-offline', '--no-audit'];
    await run(['npm', 'install', ...flags, `${name}@${version}`], { cwd });
    const found = (await run([executable, '--version'])).trim();
    if (found !== `v${version}`) throw new Error(`Asked for Node ${version}, but got ${found}`);
    fs.writeFileSync(done, '');
  }
  return executable;
}

module.exports = { nodeVersion, RELEASES };
