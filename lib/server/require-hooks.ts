import { createRequire } from 'node:module';

/**
 * Whether a compiler has taught `require` to load files with this extension. Node has deprecated
 * `require.extensions`. Without it, a module that needs compiling fails with advice on compilers.
 */
export function hasRequireHook(extension: string): boolean {
  const { extensions } = createRequire(__filename) as Partial<NodeJS.Require>;
  return extensions?.[extension] !== undefined;
}
