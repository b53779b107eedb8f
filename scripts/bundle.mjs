// Joins the compiled modules into the files that are published. Each module lands in exactly one
// file, so all entry points share one allocator and one set of classes.
//
// Rollup leaves top-level `const` and `class` as they are. Bundlers that turn them into `var` keep
// V8 from treating them as constants.
import { existsSync, readFileSync } from 'node:fs';
import { isAbsolute, relative, resolve, sep } from 'node:path';
import { rollup } from 'rollup';

/** Tests and benchmarks load these by path. Their files only re-export the library's own values. */
const INTERNAL_ENTRIES = [
  'addon',
  'common/timers',
  'codec/compression/bounds',
  'codec/compression/kernels',
  'codec/compression/packages',
  'codec/plain/checksums',
  'codec/plain/fastlz',
  'handler/tls/client-hello',
];

/** The file for the modules of lib/transport that the epoll back end imports. */
const TRANSPORT_BASE = 'transport-base';

/** V8 turns an object into a hash table once about this many properties have been assigned. */
const MAX_ASSIGNED_EXPORTS = 128;
const FAST_EXPORTS = `module.exports = Object.defineProperty({ ...exports }, '__esModule', { value: true });`;

/** @returns {string[]} The CommonJS files that the `exports` of package.json name. */
function publicEntries() {
  const { exports } = JSON.parse(readFileSync('package.json', 'utf8'));
  return Object.values(exports)
    .map((entry) => /^\.\/dist\/(.*)\.js$/.exec((entry.require ?? entry).default)?.[1])
    .filter((name) => name !== undefined);
}

/**
 * Resolves imports that have no extension, and leaves packages and Node's modules external.
 * @type {import('rollup').Plugin}
 */
const localImports = {
  name: 'local-imports',
  resolveId(source, importer) {
    if (importer === undefined || isAbsolute(source)) return null;
    if (!source.startsWith('.')) return false;
    const path = resolve(importer, '..', source);
    return [`${path}.js`, resolve(path, 'index.js')].find((file) => existsSync(file));
  },
};

/**
 * Restores TypeScript's `export =`, which Rollup writes back as `module.exports =`.
 * @type {import('rollup').Plugin}
 */
const exportAssignments = {
  name: 'export-assignments',
  transform: (code) => code.replace(/^module\.exports = /m, 'export default '),
};

/**
 * Gives the target of each `require('./module')` a file of its own, which loads when the call runs.
 * @type {import('rollup').Plugin}
 */
const lazyRequires = {
  name: 'lazy-requires',
  transform(code, importer) {
    return code.replace(/\brequire\('(\.[^']*)'\)/g, (_, id) => {
      const file = this.emitFile({ type: 'chunk', id, importer });
      return `require(import.meta.ROLLUP_FILE_URL_${file})`;
    });
  },
  resolveFileUrl: ({ relativePath }) => `'./${relativePath}'`,
};

/**
 * Rollup adds a suffix such as `$1` when two modules use one name. It preserves the `name` of a
 * class by itself. This does the same for functions, so that stack traces match the source.
 * @type {import('rollup').Plugin}
 */
const functionNames = {
  name: 'function-names',
  renderChunk: (code) =>
    code.replace(
      /^(?:async )?function\*? ((\w+)\$\d+)\(/gm,
      "Object.defineProperty($1, 'name', { value: '$2' });\n$&",
    ),
};

/**
 * Node's global `Buffer` is a getter, which V8 calls at each use. An import is a constant.
 * @type {import('rollup').Plugin}
 */
const bufferImport = {
  name: 'buffer-import',
  transform: (code) =>
    /\bBuffer\.[a-z]/.test(code) ? `import { Buffer } from 'node:buffer';${code}` : null,
};

/**
 * @param {string} entry
 * @param {import('rollup').GetModuleInfo} getModuleInfo
 * @returns {Set<string>} `entry` and every module that loads with it.
 */
function loadedWith(entry, getModuleInfo) {
  const ids = new Set([entry]);
  for (const id of ids) getModuleInfo(id)?.importedIds.forEach((next) => ids.add(next));
  return ids;
}

/**
 * Gives each folder that `millrace` loads one file, named after it. Rollup places the rest by which
 * entry points use it.
 * @param {string} modules
 * @returns {import('rollup').GetManualChunk}
 */
function chunkPerFolder(modules) {
  /** @type {Set<string> | undefined} */
  let core;
  /** @type {Set<string> | undefined} */
  let epoll;
  return (id, { getModuleInfo }) => {
    core ??= loadedWith(resolve(modules, 'index.js'), getModuleInfo);
    epoll ??= loadedWith(resolve(modules, 'transport/backend/epoll/index.js'), getModuleInfo);
    const [folder, file] = relative(modules, id).split(sep);
    // It compares its own path with this name, to notice that a user has bundled the package.
    if (folder === 'binary.js') return 'binary';
    // It imports lib/service, which imports the rest of lib/channel.
    if (file === 'embedded') return 'embedded';
    if (!core.has(id) || file === undefined) return undefined;
    // The transport's file requires the epoll back end, so what that imports must be elsewhere.
    return folder === 'transport' && epoll.has(id) ? TRANSPORT_BASE : folder;
  };
}

/**
 * @param {string} modules
 * @param {string[]} ids
 * @returns {string | undefined} The deepest folder that holds all of `ids`, as `codec-plain`.
 */
function folderOf(modules, ids) {
  const [first = [], ...rest] = ids.map((id) => relative(modules, id).split(sep).slice(0, -1));
  const shared = first.filter((name, depth) => rest.every((path) => path[depth] === name));
  return shared.join('-') || undefined;
}

/**
 * @param {string} modules The folder of compiled ES modules.
 * @param {string} dir The folder to write to.
 * @returns {Promise<void>}
 */
export async function bundle(modules, dir) {
  const names = [...publicEntries(), ...INTERNAL_ENTRIES];
  const build = await rollup({
    input: {
      ...Object.fromEntries(names.map((name) => [name, resolve(modules, `${name}.js`)])),
      worker: resolve(modules, 'server/worker.js'),
    },
    plugins: [localImports, exportAssignments, lazyRequires, bufferImport, functionNames],
    treeshake: false,
    preserveEntrySignatures: 'strict',
    onwarn({ code, message }) {
      if (code !== 'CIRCULAR_DEPENDENCY') throw new Error(message);
    },
  });
  await build.write({
    dir,
    format: 'cjs',
    // Code that uses `__dirname` relies on every chunk being directly in this folder.
    chunkFileNames: ({ name, moduleIds }) =>
      `${name === TRANSPORT_BASE ? name : (folderOf(modules, moduleIds) ?? name)}.chunk.js`,
    manualChunks: chunkPerFolder(modules),
    onlyExplicitManualChunks: true,
    hoistTransitiveImports: false,
    generatedCode: { constBindings: true },
    esModule: true,
    outro: ({ exports, isEntry }) =>
      isEntry && exports.length > MAX_ASSIGNED_EXPORTS ? FAST_EXPORTS : '',
  });
}
