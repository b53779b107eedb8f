// Runs the unit tests on another release of Node, which the first run installs under out/.
// usage: node scripts/test-node.mjs VERSION [PATTERN...]   (a major version, or one such as 22.7.0)
import { createRequire } from 'node:module';
import { delimiter, dirname } from 'node:path';
import { fail, root, run } from './commands.mjs';

process.chdir(root);

/** @type {{ nodeVersion(version: string): Promise<string>, RELEASES: Record<string, string> }} */
const { nodeVersion, RELEASES } = createRequire(import.meta.url)('../test/support/node-versions');

const [version = '', ...patterns] = process.argv.slice(2);
if (!Object.hasOwn(RELEASES, version) && !/^\d+\.\d+\.\d+$/.test(version)) {
  const majors = Object.keys(RELEASES).join(', ');
  fail(`usage: npm run test:node -- VERSION [PATTERN]   (VERSION: ${majors}, or as in 22.7.0)`);
}

const node = await nodeVersion(version);
// For the programs that tests start by name, or by their first line.
process.env.PATH = `${dirname(node)}${delimiter}${process.env.PATH}`;
run(node, 'node_modules/jest/bin/jest.js', '--selectProjects', 'unit', '--', ...patterns);
