// Compiles each TypeScript sample of the manual as a module of its own, and follows its links.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

const SAMPLES = 'out/samples';
const pages = ['README.md', ...readdirSync('docs').map((name) => join('docs', name))].filter(
  (page) => page.endsWith('.md'),
);

/**
 * @param {string} page
 * @returns {string[]} The anchors that GitHub gives its headings.
 */
function anchorsOf(page) {
  return [...readFileSync(page, 'utf8').matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\d _-]/gu, '')
      .replaceAll(' ', '-'),
  );
}

/**
 * @param {string} page
 * @param {string} link
 * @returns {boolean}
 */
function leadsSomewhere(page, link) {
  const [file, anchor] = link.split('#');
  const target = file ? join(dirname(page), file) : page;
  return existsSync(target) && (anchor === undefined || anchorsOf(target).includes(anchor));
}

rmSync(SAMPLES, { recursive: true, force: true });
mkdirSync(SAMPLES, { recursive: true });
for (const page of pages) {
  const text = readFileSync(page, 'utf8');
  for (const { 1: code, index } of text.matchAll(/^```ts\n(.*?)^```/gms)) {
    // Blank lines in front make the compiler's line numbers those of the page.
    const line = text.slice(0, index).split('\n').length;
    writeFileSync(join(SAMPLES, `${basename(page)}.${line}.mts`), '\n'.repeat(line) + code);
  }
  for (const [, link] of text.replace(/^```.*?^```/gms, '').matchAll(/\]\((?!https?:)(.+?)\)/g)) {
    if (leadsSomewhere(page, link)) continue;
    console.error(`${page}: the link to ${link} is broken`);
    process.exitCode = 1;
  }
}

const compilerOptions = {
  strict: true,
  noEmit: true,
  skipLibCheck: true,
  target: 'ES2022',
  lib: ['ES2023', 'ESNext.Disposable'],
  module: 'Node16',
  types: ['node'],
  rootDir: '.',
};
writeFileSync(join(SAMPLES, 'tsconfig.json'), JSON.stringify({ compilerOptions, include: ['*'] }));
if (spawnSync('node_modules/.bin/tsc', ['-p', SAMPLES], { stdio: 'inherit' }).status !== 0) {
  process.exitCode = 1;
}
