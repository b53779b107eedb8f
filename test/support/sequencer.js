// Jest starts the longest files first, so that no worker is left alone with one at the end. But in a
// fresh checkout it has no times yet, and goes by size. These files take long for their size.
const Sequencer = require('@jest/test-sequencer').default;

const LONG = /test\/(handler\/tls|server|stacks)\/|(fuzz|process|random|model)\.test\.js$/;

module.exports = class extends Sequencer {
  sort(tests) {
    const isFirst = ({ duration, path }) => duration === undefined && LONG.test(path);
    return super.sort(tests).sort((a, b) => isFirst(b) - isFirst(a));
  }
};
