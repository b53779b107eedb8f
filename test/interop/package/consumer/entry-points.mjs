// Loads each of the package's `exports` in both ways, and finds its types under each resolution.
// usage: node entry-points.mjs PATH_OF_TYPESCRIPT
import assert from 'node:assert/strict';
import builtin from 'node:dgram';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

const require = createRequire(import.meta.url);
const ts = require(process.argv[2]);
const { CommonJS, ESNext } = ts.ModuleKind;

function typesOf(name, resolution, mode) {
  const options = { moduleResolution: ts.ModuleResolutionKind[resolution] };
  const from = fileURLToPath(import.meta.url);
  const found = ts.resolveModuleName(name, from, options, ts.sys, undefined, undefined, mode);
  return found.resolvedModule?.resolvedFileName.replace(/.*\/node_modules\/millrace/, '.');
}

const { './package.json': manifest, ...entries } = require('millrace/package.json').exports;
assert.equal(manifest, './package.json');

for (const [subpath, target] of Object.entries(entries)) {
  const name = `millrace${subpath.slice(1)}`;
  const imported = await import(name);
  for (const [key, value] of Object.entries(require(name))) {
    assert.equal(imported[key], value, `${key} of ${name}`);
  }

  const [forRequire, forImport] = [target.require ?? target, target.import ?? target];
  assert.equal(typesOf(name, 'Node10'), forRequire.types, `${name} under Node10`);
  for (const resolution of ['Node16', 'NodeNext', 'Bundler']) {
    assert.deepEqual(
      [typesOf(name, resolution, CommonJS), typesOf(name, resolution, ESNext)],
      [forRequire.types, forImport.types],
      `${name} under ${resolution}`,
    );
  }
  console.log(name);
}

assert.equal(builtin.createSocket, require('millrace/dgram').createSocket, 'dgram/register');
