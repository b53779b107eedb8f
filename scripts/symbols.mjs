// Checks that a binary asks no more of a system than Node 20 itself does.
// usage: node scripts/symbols.mjs FILE...
import { execFileSync } from 'node:child_process';

/**
 * The newest symbol versions of glibc 2.28 and of GCC 8's libraries.
 * @type {Record<string, string | undefined>}
 */
const LIMITS = { GLIBC: '2.28', GLIBCXX: '3.4.25', CXXABI: '1.3.11', GCC: '7.0.0' };
const LIBRARIES = /^(lib(c|m|dl|rt|pthread|gcc_s|stdc\+\+)|ld-linux-[\w-]+)\.so\.\d$/;

/**
 * @param {string} version Such as GLIBC_2.34. One without a number marks a newer loader's feature.
 * @returns {boolean}
 */
function isTooNew(version) {
  const [, family = '', number = ''] = /^([A-Z]+)_([\d.]+)$/.exec(version) ?? [];
  const limit = LIMITS[family];
  return limit === undefined || number.localeCompare(limit, 'en', { numeric: true }) > 0;
}

/**
 * @param {string} file
 * @returns {string[]}
 */
function problemsOf(file) {
  const flags = ['--wide', '--sections', '--dynamic', '--dyn-syms', '--version-info'];
  const env = { ...process.env, LC_ALL: 'C' };
  const text = execFileSync('readelf', [...flags, file], { encoding: 'utf8', env });
  /** @type {(pattern: RegExp) => string[]} */
  const all = (pattern) => Array.from(text.matchAll(pattern), (match) => match[1]);

  const versions = all(/Name: (\S+) +Flags:/g);
  const problems = versions.filter(isTooNew).map((version) => {
    const symbols = all(new RegExp(`UND (\\S+)@${version} `, 'g'));
    return `needs ${version} (${symbols.join(', ') || 'for its format'})`;
  });
  if (!versions.some((version) => version.startsWith('GLIBC_'))) problems.push('is not for glibc');
  for (const library of all(/\(NEEDED\).*\[(.+)\]/g)) {
    if (!LIBRARIES.test(library)) problems.push(`needs the library ${library}`);
  }
  if (/\] \.(symtab|debug_info) /.test(text)) problems.push('is not stripped');
  return problems;
}

const files = process.argv.slice(2);
const report = files.flatMap((file) => problemsOf(file).map((problem) => `${file} ${problem}`));
if (files.length === 0) report.push('usage: node scripts/symbols.mjs FILE...');
for (const line of report) console.error(line);
process.exitCode = report.length > 0 ? 1 : 0;
