// Runs each libFuzzer target, and each mutation test of the TypeScript parsers, for a set time.
// usage: npm run fuzz -- [SECONDS [PATTERN]]      Ten minutes each by default. Needs Clang.
import { execFile, execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { promisify } from 'node:util';
import { root } from './commands.mjs';

process.chdir(root);

const [seconds = '600', pattern = ''] = process.argv.slice(2);
const BUILD = 'out/fuzz';

/**
 * @param {string} file A source under test/.
 * @returns {string[]} The command that fuzzes it.
 */
function commandFor(file) {
  const target = /(\w+_fuzzer)\.cc$/.exec(file)?.[1];
  if (target === undefined) return ['node_modules/.bin/jest', '--runInBand', `test/${file}`];
  // What a run finds is where the next one starts. An input that fails is saved beside it.
  const corpus = `${BUILD}/corpus/${target}`;
  mkdirSync(corpus, { recursive: true });
  const flags = [`-max_total_time=${seconds}`, '-timeout=30', `-artifact_prefix=${corpus}-`];
  return [`${BUILD}/${target}`, ...flags, corpus];
}

/**
 * @param {string[]} queue Shared with the other lanes.
 * @returns {Promise<void>}
 */
async function lane(queue) {
  const options = { env: { ...process.env, MILLRACE_FUZZ_SECONDS: seconds }, maxBuffer: 2 ** 28 };
  for (let file; (file = queue.shift()) !== undefined;) {
    const [program, ...args] = commandFor(file);
    try {
      const { stderr } = await promisify(execFile)(program, args, options);
      console.log(`ok     ${file}: ${/^(Done \d+ runs|Tests:).*/m.exec(stderr)?.[0]}`);
    } catch (error) {
      console.log(`FAILED ${file}\n${String(error).slice(-8000)}`);
      process.exitCode = 1;
    }
  }
}

const files = readdirSync('test', { recursive: true, encoding: 'utf8' }).filter(
  (file) => /(_fuzzer\.cc|\.fuzz\.test\.js)$/.test(file) && new RegExp(pattern).test(file),
);
if (!/^[1-9]\d*$/.test(seconds) || files.length === 0) {
  console.error('usage: npm run fuzz -- [SECONDS [PATTERN]], where PATTERN matches a target');
  process.exit(2);
}

const cores = availableParallelism();
for (const args of [
  ['-S', '.', '-B', BUILD, '-DMILLRACE_FUZZ=ON', '-DCMAKE_CXX_COMPILER=clang++'],
  ['--build', BUILD, '-j', String(cores)],
]) {
  execFileSync('cmake', args, { stdio: ['ignore', 'ignore', 'inherit'] });
}
await Promise.all(Array.from({ length: cores }, () => lane(files)));
