// One build serves `require` and `import`, so there is one allocator and one set of classes.
export * from './index.js';
