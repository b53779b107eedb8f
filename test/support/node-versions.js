// Other releases of Node, for tests of what differs between them.
const fs = require('node:fs');
const path = require('node:path');
const { root } = require('./helpers');
const { run } = require('./tools');

/** The release that stands for each major version. */
const RELEASES = { 20: '20.20.2', 22: '22.22.3', 24: '24.16.0', 26: '26.10.0' };
/** Tests need these exact releases, which conda-forge lacks. */
const ONLY_ON_NPM = ['21.0.0', '22.0.0'];

async function install(version, prefix) {
  fs.rmSync(prefix, { recursive: true, force: true });
  if (!ONLY_ON_NPM.includes(version)) {
    const flags = ['--yes', '--override-channels', '--channel', 'conda-forge', '--prefix', prefix];
    return run(['micromamba', 'create', ...flags, `nodejs==${version}`]);
  }
  const name = `node-linux-${process.arch}`;
  const flags = ['--ignore-scripts', '--prefer-offline', '--no-audit', '--prefix', prefix];
  await run(['npm', 'install', ...flags, `${name}@${version}`]);
  fs.symlinkSync(`node_modules/${name}/bin`, path.join(prefix, 'bin'));
}

/**
 * Resolves to the executable of a major version, or of an exact release such as '22.7.0'. The first
 * call for a release installs it under out/ with micromamba, so give its test some minutes.
 */
async function nodeVersion(wanted) {
  const version = RELEASES[wanted] ?? wanted;
  const prefix = path.join(root, 'out/tools', `node-${version}`);
  const executable = path.join(prefix, 'bin/node');
  const done = path.join(prefix, 'installed');
  if (!fs.existsSync(done)) {
    await install(version, prefix);
    const found = (await run([executable, '--version'])).trim();
    if (found !== `v${version}`) throw new Error(`Asked for Node ${version}, but got ${found}`);
    fs.writeFileSync(done, '');
  }
  return executable;
}

module.exports = { nodeVersion, RELEASES };
