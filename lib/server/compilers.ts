// Gives a worker thread the TypeScript compiler that the main thread runs under. Workers inherit
// Node's flags, but on Node 20 tsx hooks only the main thread, and ts-node is not enabled by a
// flag.
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL, URL } from 'node:url';
import { hasRequireHook } from './require-hooks';

/** Identifies a compiler, in a form that can be sent to a worker. */
export interface Compiler {
  readonly name: 'tsx' | 'ts-node';
  /** A file from which that name resolves to the package in use. */
  readonly base: string;
}

const IN_COMPILER = /[\\/]node_modules[\\/](tsx|ts-node)[\\/]dist[\\/]/;
const TSX_FLAG = /(^|[ =])tsx(\/\w+)?( |$)/;

function hasTsx(base: string): boolean {
  try {
    return Boolean(createRequire(base).resolve('tsx/esm/api'));
  } catch {
    return false;
  }
}

/** `url` is that of the module that workers will load. */
export function compilerInUse(url: string): Compiler | undefined {
  const { cache } = createRequire(__filename);
  const flags = [...process.execArgv, process.env.NODE_OPTIONS].join(' ');
  if (!hasRequireHook('.ts') && !TSX_FLAG.test(flags)) return undefined;

  for (const base of Object.keys(cache)) {
    const name = IN_COMPILER.exec(base)?.[1] as Compiler['name'] | undefined;
    if (name !== undefined) return { name, base };
  }
  // Modules loaded by `import` are in no readable cache, so look for tsx on disk.
  const bases = [
    join(process.cwd(), '_'),
    ...(url.startsWith('file:') ? [fileURLToPath(url)] : []),
  ];
  const base = bases.find(hasTsx);
  return base === undefined ? undefined : { name: 'tsx', base };
}

interface TsxApi {
  register(): void;
}

interface TsxManifest {
  readonly exports: Record<string, { import: { default: string } }>;
}

export async function startCompiler({ name, base }: Compiler): Promise<void> {
  const load = createRequire(base);
  const hasHook = hasRequireHook('.ts');
  if (name === 'ts-node') return void (hasHook || load('ts-node/register/transpile-only'));
  if (!hasHook) (load('tsx/cjs/api') as TsxApi).register();
  // Import the ES module build, because the CommonJS build of this API cannot find its own hooks.
  const manifest = load.resolve('tsx/package.json');
  const file = (load(manifest) as TsxManifest).exports['./esm/api'].import.default;
  ((await import(new URL(file, pathToFileURL(manifest)).href)) as TsxApi).register();
}
