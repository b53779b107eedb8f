const { execFile } = require('node:child_process');
const { promisify } = require('node:util');
const { isNative } = require('../../support/transports');

// Node's SecureContext keeps a privateKeyEngine initialized.
test.each(isNative ? ['native', 'node'] : ['node'])(
  "a context of the %s engine keeps Node's SecureContext from the collector",
  async (engine) => {
    const program = `
      const tls = require('node:tls');
      const { createSecureContext } = tls;
      let made;
      tls.createSecureContext = (options) => (made = new WeakRef(createSecureContext(options))).deref();
      const { TlsContext } = require(${JSON.stringify(require.resolve('millrace'))});
      const context = new TlsContext({ engine: '${engine}' });
      setImmediate(() => {
        gc();
        console.log(context.engine, made.deref() ? 'kept' : 'collected');
      });`;
    const { stdout } = await promisify(execFile)(process.execPath, ['--expose-gc', '-e', program]);
    expect(stdout.trim()).toBe(`${engine} kept`);
  },
);
