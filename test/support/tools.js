const { execFile } = require('node:child_process');
const fs = require('node:fs');
const path = require('node:path');
const { root } = require('./helpers');

/** Resolves to `{ status, stdout, stderr }`. What `npm run` has put in the environment is left out. */
function attempt([command, ...args], { cwd = root, env } = {}) {
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^npm_(package_|lifecycle_|config_(local_)?prefix)/.test(name),
  );
  const options = { cwd, env: { ...Object.fromEntries(inherited), ...env }, maxBuffer: 2 ** 26 };
  return new Promise((resolve) => {
    execFile(command, args, options, (error, stdout, stderr) => {
      resolve({ status: error ? (error.code ?? error.signal) : 0, stdout, stderr });
    });
  });
}

/** Resolves to the command's output, or rejects with it. */
async function run(command, options) {
  const { status, stdout, stderr } = await attempt(command, options);
  if (status !== 0) throw new Error(`${command.join(' ')}: ${status}\n${stdout}${stderr}`);
  return stdout;
}

/**
 * Installs the packages that `folder` pins in its lock file, under out/ and only if they are not
 * there yet. Resolves to their node_modules. Some tools have their binaries in optional packages.
 */
async function installTools(folder, { withOptional = false } = {}) {
  const cwd = path.join(root, 'out/tools', path.basename(path.dirname(folder)));
  const lock = fs.readFileSync(path.join(folder, 'package-lock.json'), 'utf8');
  const done = path.join(cwd, 'installed');
  if (!fs.existsSync(done) || fs.readFileSync(done, 'utf8') !== lock) {
    fs.cpSync(folder, cwd, { recursive: true });
    // With --force, npm also takes a package that is for another processor.
    const flags = ['--force', '--ignore-scripts', '--prefer-offline'];
    if (!withOptional) flags.push('--omit=optional');
    await run(['npm', 'ci', ...flags], { cwd });
    fs.writeFileSync(done, lock);
  }
  return path.join(cwd, 'node_modules');
}

module.exports = { attempt, installTools, run };
