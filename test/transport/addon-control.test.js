// As addon-loop.test.js, for the calls under `loop.control`.
const { EBADF, EBUSY, ENOPROTOOPT, ENOTSOCK } = require('node:os').constants.errno;
const { inChild } = require('../support/helpers');
const { nativeOnlyFile } = require('../support/transports');

nativeOnlyFile('It calls the addon');

test('every argument is checked, and a descriptor that is not its own is left alone', async () => {
  const result = await inChild(() => {
    const fs = require('node:fs');
    const loop = require('./dist/addon').addon.createLoop();
    const { control } = loop;
    loop.start(() => {}, 0);
    const [fd, file] = [loop.open(4, 1), fs.openSync('package.json')];
    const valid = {
      describe: [fd],
      inherit: [fd, file],
      giveBack: [fd],
      reset: [fd],
      waiting: [fd],
      sendFile: [fd, file, 0, 1],
      getRecord: [fd, 'TCP_INFO'],
    };
    const wrong = [undefined, null, true, NaN, 0.5, 1n, Symbol(), { valueOf: () => fd }];
    const accepted = [];
    const attempt = (name, args) => {
      try {
        control[name](...args);
        accepted.push(name);
      } catch (error) {
        if (!/^(Type|Range)Error$/.test(error.name)) throw error;
      }
    };
    for (const name of Object.keys(control)) {
      const args = valid[name];
      for (const i of args.keys()) {
        // A position in a file needs more than 32 bits.
        const tooLarge = name === 'sendFile' && i === 2 ? 2 ** 53 : 2 ** 32;
        for (const value of [...wrong, tooLarge]) attempt(name, args.with(i, value));
      }
      if (name === 'describe') continue;
      for (const foreign of [file, -1, 2 ** 31 - 1]) attempt(name, args.with(0, foreign));
    }
    const errors = [
      ...[file, -1, 2 ** 31 - 1].map((each) => control.describe(each)),
      ...[fd, file, -1, 2 ** 31 - 1].map((each) => control.inherit(fd, each)),
      control.getRecord(fd, 'SO_ATTACH_FILTER'),
    ];
    loop.stop();
    return { accepted, errors, isFile: fs.fstatSync(file).isFile() };
  });
  const errors = [ENOTSOCK, EBADF, EBADF, EBUSY, EBADF, EBADF, EBADF, ENOPROTOOPT].map(
    (errno) => -errno,
  );
  expect(result).toEqual({ accepted: [], errors, isFile: true });
});
