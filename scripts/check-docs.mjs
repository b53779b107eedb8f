// Compiles the TypeScript samples of the manual, follows its links in the checkout and in the
// package, and compares its list of error and warning codes with those in lib/.
import { spawnSync } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

const SAMPLES = 'out/samples';
const CODES_PAGE = 'docs/limits.md';
const pages = ['.', 'docs']
  .flatMap((folder) => readdirSync(folder).map((name) => join(folder, name)))
  .filter((page) => page.endsWith('.md'));

/** @param {string} problem */
function report(problem) {
  console.error(problem);
  process.exitCode = 1;
}

/**
 * @param {string} page
 * @returns {string} Its text without the blocks of code.
 */
function proseOf(page) {
  return readFileSync(page, 'utf8').replace(/^```.*?^```/gms, '');
}

/**
 * @param {string} page
 * @returns {string[]} The anchors that GitHub gives its headings.
 */
function anchorsOf(page) {
  return [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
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

/** @type {string[]} What package.json lists, and what npm always adds. */
const packaged = [
  ...JSON.parse(readFileSync('package.json', 'utf8')).files,
  'README.md',
  'LICENSE',
  'package.json',
];

/**
 * @param {string} path
 * @returns {boolean} Whether the installed package holds that file or folder.
 */
function isPackaged(path) {
  return packaged.some((entry) => path === entry || path.startsWith(`${entry}/`));
}

/** @returns {void} */
function checkCodes() {
  const source = readdirSync('lib', { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.ts'))
    .map((name) => readFileSync(join('lib', name), 'utf8'))
    .join('\n');
  // Only its place tells a warning's code from the name of a variable or an async resource.
  const used = new Set(
    source.match(/(?<=')ERR_MILLRACE_\w+|(?<=(warn\(|code[: =]+)\s*')MILLRACE_\w+/g),
  );
  const listed = new Set(proseOf(CODES_PAGE).match(/(?<=^\| `)(ERR_)?MILLRACE_\w+/gm));
  for (const code of used) if (!listed.has(code)) report(`${CODES_PAGE}: ${code} is missing`);
  for (const code of listed) if (!used.has(code)) report(`${CODES_PAGE}: ${code} is not in lib/`);
}

/**
 * Each sample is a module in a folder of its own. One whose first line is `// name.ts` is saved under
 * that name beside the page's earlier named samples, in their latest versions, and may import them.
 *
 * @param {string} page
 * @returns {void}
 */
function writeSamples(page) {
  const text = readFileSync(page, 'utf8');
  const named = new Map();
  for (const { 1: code, index } of text.matchAll(/^```ts\n(.*?)^```/gms)) {
    // Blank lines in front make the compiler's line numbers those of the page.
    const line = text.slice(0, index).split('\n').length;
    const source = '\n'.repeat(line) + code;
    const name = /^\/\/ ([\w.-]+\.m?ts)\n/.exec(code)?.[1];
    const files = name ? named.set(name, source) : new Map([['sample.mts', source]]);
    const folder = join(SAMPLES, `${basename(page)}.${line}`);
    mkdirSync(folder);
    for (const [file, content] of files) writeFileSync(join(folder, file), content);
  }
}

rmSync(SAMPLES, { recursive: true, force: true });
// A user's project: its .ts files are ES modules, and it has the package installed.
mkdirSync(join(SAMPLES, 'node_modules'), { recursive: true });
writeFileSync(join(SAMPLES, 'package.json'), '{ "type": "module" }');
symlinkSync(process.cwd(), join(SAMPLES, 'node_modules/millrace'));
for (const page of pages) {
  writeSamples(page);
  const withoutCode = proseOf(page).replace(/(`+).+?\1/gs, '');
  for (const [, link] of withoutCode.matchAll(/\]\((?!https?:)(.+?)\)/g)) {
    if (!leadsSomewhere(page, link)) report(`${page}: the link to ${link} is broken`);
    const [file] = link.split('#');
    if (file && isPackaged(page) && !isPackaged(join(dirname(page), file))) {
      report(`${page}: the link to ${link} leads out of the installed package`);
    }
  }
}
checkCodes();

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
writeFileSync(join(SAMPLES, 'tsconfig.json'), JSON.stringify({ compilerOptions }));
if (spawnSync('node_modules/.bin/tsc', ['-p', SAMPLES], { stdio: 'inherit' }).status !== 0) {
  process.exitCode = 1;
}
