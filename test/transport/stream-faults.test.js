// Failures of streams that need a process of their own, or the kernel that fixtures/faults.c plays.
const { getSystemErrorMap } = require('node:util');
const { inChild } = require('../support/helpers');
const { withFaults } = require('./fixtures/faults');
const { nativeOnly } = require('../support/transports');

const env = withFaults();

/** Has the first accept fail with `code`, while one `read()` is all that asks for a connection. */
function acceptAfter(code) {
  const main = async ({ Bootstrap, ServerBootstrap }) => {
    const { deferred } = require('./test/support/helpers');
    const accepted = deferred();
    const errors = [];
    const bootstrap = new ServerBootstrap({
      options: { autoRead: false },
      initializer: accepted.resolve,
    });
    const listener = await bootstrap.bind({ host: '127.0.0.1', port: 0 });
    listener.pipeline.addLast({ exceptionCaught: (ctx, error) => errors.push(error.code) });
    listener.read();
    const client = await new Bootstrap().connect(listener.localAddress);
    for (const channel of [await accepted, client, listener]) channel.close();
    return { errors, counted: listener.stats().acceptErrors, wasMet: !process.env.FAULT_ACCEPT };
  };
  const [errno] = [...getSystemErrorMap()].find(([, [name]]) => name === code);
  return inChild(main, { env: { ...env, FAULT_ACCEPT: -errno } });
}

nativeOnly('Node drops the connections that it has no descriptor for');
test('a listener that runs out of a resource reports it, and then accepts again', async () => {
  const codes = ['ENFILE', 'ENOBUFS', 'ENOMEM'];
  expect(await Promise.all(codes.map(acceptAfter))).toEqual(
    codes.map((code) => ({ errors: [code], counted: 1, wasMet: true })),
  );
});

test('a connection that was aborted while it waited is passed over', async () => {
  expect(await acceptAfter('ECONNABORTED')).toEqual({ errors: [], counted: 0, wasMet: true });
});

test.each(['EHOSTDOWN', 'ENONET', 'ENOTSUP', 'ETIMEDOUT'])(
  'a connection that met %s while it waited is passed over',
  async (code) => {
    expect(await acceptAfter(code)).toEqual({ errors: [], counted: 0, wasMet: true });
  },
);

nativeOnly('Node ignores SIGPIPE instead of avoiding it');
test('a write to a peer that has gone raises no SIGPIPE, whole or gathered', async () => {
  const result = await inChild(async ({ Bootstrap, ServerBootstrap }) => {
    const { deferred, sleep } = require('./test/support/helpers');
    let signals = 0;
    process.on('SIGPIPE', () => signals++);
    const codes = [];
    for (const sizes of [[1], [1000, 1000]]) {
      const accepted = deferred();
      const address = { path: `\0millrace-pipe-${process.pid}` };
      const listener = await new ServerBootstrap({ initializer: accepted.resolve }).bind(address);
      const client = await new Bootstrap().connect(address);
      for (const channel of [await accepted, listener]) channel.close();
      const writes = sizes.map((size) => client.write(Buffer.alloc(size)));
      client.flush();
      codes.push(...(await Promise.all(writes.map((write) => write.catch(({ code }) => code)))));
    }
    await sleep(20);
    return { codes, signals };
  });
  expect(result).toEqual({ codes: ['EPIPE', 'EPIPE', 'EPIPE'], signals: 0 });
});
