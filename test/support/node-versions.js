// Other releases of Node, for tests of what differs between them.
const fs = require('node:fs');
const path = require('node:path');
const { root } = require('./helpers');
const { run } = require('./tools');

/**
 * Resolves to the executable of an exact release, such as '22.7.0'. The first call for a release
 * installs it from npm under out/, so give its test some minutes.
 */
async function nodeVersion(version) {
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

module.exports = { nodeVersion };
