// The suite runs on both transports. These mark what only the native one has, and say why.
const { transportInfo } = require('millrace');

const isNative = transportInfo().name === 'native';
// Programs that tests start use the other helpers too, and have neither.
const real = { test: globalThis.test, describe: globalThis.describe };

function provide(valueOf) {
  for (const name in real) {
    Object.defineProperty(globalThis, name, { configurable: true, get: () => valueOf(name) });
  }
}

/** Has the portable run skip the `test` or `describe` that comes next. */
function nativeOnly(reason) {
  if (!reason) throw new Error('Say what the portable transport lacks');
  if (isNative) return;
  provide((next) => {
    provide((name) => real[name]);
    return real[next].skip;
  });
}

/** The same for the rest of the file. */
function nativeOnlyFile(reason) {
  nativeOnly(reason);
  if (!isNative) provide((name) => Object.assign(real[name].skip, { skip: real[name].skip }));
}

module.exports = { isNative, nativeOnly, nativeOnlyFile };
