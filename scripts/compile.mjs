// Compiles lib/ into dist/. tsc checks the types, and writes the declarations and one ES module for
// each source file. Rollup joins those modules into a few CommonJS files, which load much faster.
import { copyFileSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { isStale, root, run } from './commands.mjs';

process.chdir(root);
const MODULES = 'dist/modules';

/**
 * @param {string} folder
 * @param {RegExp} pattern
 * @returns {string[]}
 */
function filesIn(folder, pattern) {
  const names = readdirSync(folder, { recursive: true, encoding: 'utf8' });
  return names.filter((name) => pattern.test(name));
}

run(process.execPath, 'node_modules/typescript/bin/tsc');

// tsc keeps the output of a deleted source file, which could hide a folder of the same name.
const sources = new Set(filesIn('lib', /\.m?ts$/));
for (const name of filesIn(MODULES, /\.m?js$/)) {
  if (sources.has(name.replace(/js$/, 'ts'))) continue;
  rmSync(join(MODULES, name));
  rmSync(join('dist', name.replace(/\.(m?)js$/, '.d.$1ts')), { force: true });
}

const modules = filesIn(MODULES, /\.m?js$/).map((name) => join(MODULES, name));
if (isStale('dist/index.js', [...modules, 'scripts/bundle.mjs', 'package.json'])) {
  for (const name of filesIn('dist', /^(?!modules\b).*\.m?js$/)) rmSync(join('dist', name));
  for (const name of filesIn(MODULES, /\.mjs$/)) {
    copyFileSync(join(MODULES, name), join('dist', name));
  }
  const { bundle } = await import('./bundle.mjs');
  await bundle(MODULES, 'dist');
}
