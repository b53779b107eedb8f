// Builds the programs in other languages that benchmarks and interop tests compare against.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';

export const ROOT = join(__dirname, '../../..');
const BUILT = join(ROOT, 'out/peers');

/** Netty's jars, by their names in Debian's /usr/share/java. */
export const NETTY = [
  'netty-buffer',
  'netty-codec',
  'netty-common',
  'netty-handler',
  'netty-resolver',
  'netty-transport',
  'jctools-core',
];

function isFresh(target: string, source: string): boolean {
  return existsSync(target) && statSync(target).mtimeMs >= statSync(source).mtimeMs;
}

/** Compiles one C file, given from the project's root, and returns the path of the result. */
export function buildC(file: string, ...flags: string[]): string {
  const source = join(ROOT, file);
  const binary = join(BUILT, basename(file, '.c'));
  if (!isFresh(binary, source)) {
    mkdirSync(BUILT, { recursive: true });
    // Renamed into place, since another test may be running the same program.
    const scratch = `${binary}.${process.pid}`;
    execFileSync('gcc', ['-O2', '-Wall', '-Wextra', '-Werror', '-o', scratch, source, ...flags]);
    renameSync(scratch, binary);
  }
  return binary;
}

/**
 * Compiles one Java file, given from the project's root, against Debian's jars. Returns the
 * command that runs it. A missing jar is an error.
 */
export function buildJava(file: string, jars: readonly string[] = NETTY): string[] {
  const paths = jars.map((name) => `/usr/share/java/${name}.jar`);
  const missing = paths.filter((path) => !existsSync(path));
  if (missing.length > 0) {
    throw new Error(`Missing ${missing.join(', ')}. Install the packages in .ci/packages.txt`);
  }
  const source = join(ROOT, file);
  const name = basename(file, '.java');
  const classes = join(BUILT, name);
  const classPath = [classes, ...paths].join(':');
  if (!isFresh(join(classes, '.built'), source)) {
    mkdirSync(classes, { recursive: true });
    execFileSync('javac', ['-nowarn', '-cp', classPath, '-d', classes, source]);
    writeFileSync(join(classes, '.built'), '');
  }
  return ['java', '-cp', classPath, name];
}

/** The command that runs a script, given from the project's root, on the Bun that the tests pin. */
export async function onBun(file: string): Promise<string[]> {
  const { installTools } = (await import(join(ROOT, 'test/support/tools.js'))) as {
    installTools: (folder: string) => Promise<string>;
  };
  const tools = await installTools(join(ROOT, 'test/interop/package/tools'));
  const bun = join(tools, '@oven/bun-linux-x64/bin/bun');
  return ['env', 'DO_NOT_TRACK=1', bun, '--no-install', join(ROOT, file)];
}
