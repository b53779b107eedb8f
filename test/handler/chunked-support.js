// Bodies that tell what was done to them, and files that are removed after the tests.
const fs = require('node:fs');
const { tmpdir } = require('node:os');
const path = require('node:path');
const { Readable } = require('node:stream');
const { descriptorsOf } = require('../support/helpers');

const folder = fs.realpathSync(fs.mkdtempSync(path.join(tmpdir(), 'millrace-chunked-')));
afterAll(() => fs.rmSync(folder, { recursive: true }));

const pathOf = (name) => path.join(folder, name);
const openFiles = () => descriptorsOf(folder);

function fileOf(name, content) {
  fs.writeFileSync(pathOf(name), content);
  return pathOf(name);
}

/** A Readable that gives `chunks`, and then waits for `push`. */
function quiet(...chunks) {
  const stream = new Readable({ read() {} });
  for (const chunk of chunks) stream.push(chunk);
  return stream;
}

/** An iterable that never waits and never ends. */
function endless(chunk) {
  const source = { pulls: 0, isReturned: false };
  source[Symbol.asyncIterator] = () => ({
    next: async () => (source.pulls++, { value: chunk }),
    return: async () => ((source.isReturned = true), { done: true }),
  });
  return source;
}

module.exports = { endless, fileOf, openFiles, pathOf, quiet };
