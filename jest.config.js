// Tests are plain JavaScript and load the built package by its name, so nothing is transformed.
const common = {
  transform: {},
  roots: ['<rootDir>/test'],
  setupFilesAfterEnv: ['<rootDir>/test/support/no-leaks.js'],
};

// A global is slow to look up in Jest's sandbox, so these are passed to each module as arguments.
// A module can then not declare these names, which rules out `Buffer`, `Map`, `Promise` and `Set`.
const HOT_GLOBALS = `Array BigInt DataView Error Float64Array Infinity Int32Array Math Number Object
  Reflect String Symbol Uint8Array Uint32Array`.split(/\s+/);

module.exports = {
  testTimeout: 60_000,
  // Tests spend about a third of their time waiting, so three workers keep two cores busy.
  maxWorkers: 3,
  testSequencer: '<rootDir>/test/support/sequencer.js',
  projects: [
    {
      ...common,
      displayName: 'unit',
      testMatch: ['**/*.test.js'],
      testPathIgnorePatterns: ['<rootDir>/test/interop/'],
      globalSetup: '<rootDir>/test/support/own-authorities.js',
      sandboxInjectedGlobals: HOT_GLOBALS,
    },
    { ...common, displayName: 'interop', testMatch: ['<rootDir>/test/interop/**/*.test.js'] },
  ],
};
