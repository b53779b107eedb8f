const { inChild } = require('../support/helpers');

test.each(['before', 'after'])(
  'large streams go on under timers that are faked %s the package loads',
  async (order) => {
    const main = async (millrace) => {
      const { buffer } = require('node:stream/consumers');
      require('node:test').mock.timers.reset();
      require('node:test').mock.timers.enable();
      const packed = await buffer(millrace.createCompressStream('lz4').end(Buffer.alloc(3 << 20)));
      return (await buffer(millrace.createDecompressStream('lz4').end(packed))).length;
    };
    const early = "data:text/javascript,import { mock } from 'node:test'; mock.timers.enable();";
    const flags = order === 'before' ? ['--import', early] : [];
    expect(await inChild(main, { flags })).toBe(3 << 20);
  },
);
