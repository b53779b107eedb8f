const { execFileSync } = require('node:child_process');
const { readFileSync } = require('node:fs');
const { inChild } = require('../support/helpers');
const { nativeOnlyFile } = require('../support/transports');

nativeOnlyFile('The portable transport has no io_uring');

/** Asks the kernel itself for a ring with the flags of Linux 6.1. */
function kernelHasRings() {
  if (!/^Seccomp:\s*0$/m.test(readFileSync('/proc/self/status', 'utf8'))) return false;
  const setup =
    'import ctypes as c; print(c.CDLL(None).syscall(425, 1, (c.c_uint * 30)(0, 0, 3 << 12)))';
  return Number(execFileSync('python3', ['-c', setup])) >= 0;
}

/**
 * Has two streams read in one wake-up, in a child with MILLRACE_IO_URING set. Resolves to how
 * many rings that has opened, and how many are left after the last socket has closed.
 */
function ringsWith(setting) {
  const main = async ({ Bootstrap, ServerBootstrap }) => {
    const { descriptorsOf, until } = require('./test/support/helpers');
    // Some versions of libuv have rings of their own.
    const rings = () => descriptorsOf('anon_inode:[io_uring]');
    const before = rings();
    const channels = [];
    let reads = 0;
    const initializer = (channel) => {
      channels.push(channel);
      channel.pipeline.addLast({ channelRead: (ctx, bytes) => (reads++, bytes.release()) });
    };
    const listener = await new ServerBootstrap({ initializer }).bind({
      host: '127.0.0.1',
      port: 0,
    });
    await new Bootstrap({ initializer }).connect(listener.localAddress);
    await until(() => channels.length === 2);
    for (const channel of channels) channel.writeAndFlush('x');
    await until(() => reads === 2);
    const opened = rings() - before;
    for (const channel of [...channels, listener]) channel.close();
    return { opened, left: rings() - before };
  };
  return inChild(main, { env: { MILLRACE_IO_URING: setting } });
}

test.each(['', ' On '])('MILLRACE_IO_URING=%j uses a ring where there are any', async (text) => {
  expect(await ringsWith(text)).toEqual({ opened: Number(kernelHasRings()), left: 0 });
});

test.each(['0', 'false', ' Off\r'])('MILLRACE_IO_URING=%j opens no ring', async (text) => {
  expect(await ringsWith(text)).toEqual({ opened: 0, left: 0 });
});

test('a MILLRACE_IO_URING that is neither on nor off fails the first socket', async () => {
  await expect(ringsWith('maybe')).rejects.toThrow(/"MILLRACE_IO_URING" must be .* but is 'maybe'/);
});
