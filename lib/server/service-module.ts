import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { describe, toError } from '../common';
import type { ServerInitializer } from './options';

/** The functions that a server's module exports. */
export interface ServiceModule {
  readonly initializer: ServerInitializer<never>;
  readonly setup?: (data: unknown) => unknown;
  readonly teardown?: () => unknown;
}

type Exports = Record<string, unknown> | undefined;

const NO_IMPORT = /^ERR_VM_DYNAMIC_IMPORT_CALLBACK_MISSING|supports ES Modules in the VM API/;

async function load(url: string): Promise<Exports> {
  try {
    return (await import(url)) as Exports;
  } catch (error) {
    // Test runners such as jest run code in a context that has no `import()`.
    // On Node 21.0 the error is jest's own, and has no code.
    const { code, message } = toError(error) as NodeJS.ErrnoException;
    if (!NO_IMPORT.test(String(code ?? message))) throw error;
    return { default: createRequire(__filename)(fileURLToPath(url)) };
  }
}

/** Loads an ES module, a CommonJS one, or one compiled from the first kind to the second. */
export async function loadServiceModule(url: string): Promise<ServiceModule> {
  const namespace = await load(url);
  const inner = namespace?.default as Exports;
  const initializer = typeof inner === 'function' ? inner : inner?.default;
  const setup = namespace?.setup ?? inner?.setup;
  const teardown = namespace?.teardown ?? inner?.teardown;
  for (const [name, value] of Object.entries({ default: initializer, setup, teardown })) {
    if (typeof value === 'function' || (value === undefined && name !== 'default')) continue;
    throw new TypeError(`its export "${name}" must be a function, but is ${describe(value)}`);
  }
  return { initializer, setup, teardown } as ServiceModule;
}
