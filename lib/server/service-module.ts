import { createRequire } from 'node:module';
import { dirname, extname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, textOf, toError } from '../common';
import type { ServiceAccept, ServiceInitializer, SetupContext } from './options';
import { hasRequireHook } from './require-hooks';

/** The functions that a server's module exports. */
export interface ServiceModule {
  readonly initializer: ServiceInitializer;
  readonly setup?: (data: unknown, context: SetupContext<unknown>) => unknown;
  readonly teardown?: () => unknown;
  readonly accept?: ServiceAccept;
}

type Exports = Record<string, unknown> | undefined;

const NO_IMPORT = /^ERR_VM_DYNAMIC_IMPORT_CALLBACK_MISSING|supports ES Modules in the VM API/;

const NOT_COMPILED = /^ERR_(UNKNOWN_FILE_EXTENSION|UNSUPPORTED_TYPESCRIPT_SYNTAX)$/;
/** The last of these is tsx's error for a top-level `await`. */
const NEEDS_IMPORT = /^ERR_REQUIRE_(ESM|ASYNC_MODULE)$|Top-level await/;
const REMEDY =
  'If it needs compiling, start Node with a compiler that worker threads inherit, ' +
  'as in "node --import tsx", or give the path of the compiled JavaScript';

function matches(pattern: RegExp, error: unknown): boolean {
  const { code, message } = toError(error) as NodeJS.ErrnoException;
  return pattern.test(String(code)) || pattern.test(message);
}

function isInModulePackage(path: string): boolean {
  const folder = dirname(path);
  const manifest = textOf(join(folder, 'package.json'));
  if (manifest === '') return folder !== path && isInModulePackage(folder);
  return (JSON.parse(manifest) as { type?: string }).type === 'module';
}

async function load(url: string): Promise<Exports> {
  const required = createRequire(__filename);
  const byRequire = (): Exports => ({ default: required(fileURLToPath(url)) });
  const extension = url.startsWith('file:') ? extname(fileURLToPath(url)) : '';
  const hasHook = !/^\.[cm]?js$/.test(extension) && hasRequireHook(extension);

  // Load it the way the program's own files would, so that both share their imported modules.
  const isCommonJs = hasHook && extension !== '.mts' && !isInModulePackage(fileURLToPath(url));
  try {
    if (isCommonJs) return byRequire();
  } catch (error) {
    if (!matches(NEEDS_IMPORT, error)) throw error;
  }
  try {
    return (await import(url)) as Exports;
  } catch (error) {
    // Test runners such as jest run code in a context that has no `import()`.
    // On Node 21.0 the error is jest's own, and has no code.
    if (matches(NO_IMPORT, error)) return byRequire();
    const isRefused = matches(NOT_COMPILED, error);
    if (isRefused && hasHook) return byRequire();
    // Where Node strips types by itself, it wants imports to name the .ts file.
    const mayBeStripped = !hasHook && /^\.[cm]?ts$/.test(extension);
    if (!isRefused && !(mayBeStripped && matches(/^(ERR_)?MODULE_NOT_FOUND$/, error))) throw error;
    const cause = toError(error);
    throw Object.assign(cause, { message: `${cause.message}. ${REMEDY}` });
  }
}

/** Loads an ES module, a CommonJS one, or one compiled from the first kind to the second. */
export async function loadServiceModule(url: string, hasSessions: boolean): Promise<ServiceModule> {
  const namespace = await load(url);
  const inner = namespace?.default as Exports;
  const initializer = typeof inner === 'function' ? inner : inner?.default;
  const setup = namespace?.setup ?? inner?.setup;
  const teardown = namespace?.teardown ?? inner?.teardown;
  // The module of any other server may use that name as it likes.
  const accept = hasSessions ? (namespace?.accept ?? inner?.accept) : undefined;
  for (const [name, value] of Object.entries({ default: initializer, setup, teardown, accept })) {
    if (typeof value === 'function' || (value === undefined && name !== 'default')) continue;
    throw new TypeError(`its export "${name}" must be a function, but is ${describe(value)}`);
  }
  return { initializer, setup, teardown, accept } as ServiceModule;
}
