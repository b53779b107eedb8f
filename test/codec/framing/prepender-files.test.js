const { EmbeddedChannel, FileRegion, LengthFieldPrepender } = require('millrace');
const { consume } = require('../../support/decoding');

test('a FileRegion fails its own write, and never goes out unframed', async () => {
  const channel = new EmbeddedChannel(new LengthFieldPrepender({ lengthFieldLength: 1 }));
  await expect(channel.write(new FileRegion(__filename))).rejects.toMatchObject({
    code: 'ERR_MILLRACE_UNSUPPORTED_MESSAGE',
    message: expect.stringContaining('LengthFieldPrepender cannot frame'),
  });
  await channel.writeAndFlush('next');
  expect([consume(channel.readOutbound()), channel.readOutbound()]).toEqual([
    '\x04next',
    undefined,
  ]);
});
