// Tests are plain JavaScript and load the built package by its name, so nothing is transformed.
const common = {
  transform: {},
  roots: ['<rootDir>/test'],
  setupFilesAfterEnv: ['<rootDir>/test/support/no-leaks.js'],
};

module.exports = {
  testTimeout: 60_000,
  // Tests spend about a third of their time waiting, so three workers keep two cores busy.
  maxWorkers: 3,
  projects: [
    {
      ...common,
      displayName: 'unit',
      testMatch: ['**/*.test.js'],
      testPathIgnorePatterns: ['<rootDir>/test/interop/'],
    },
    { ...common, displayName: 'interop', testMatch: ['<rootDir>/test/interop/**/*.test.js'] },
  ],
};
