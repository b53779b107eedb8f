// A message whose release throws is its owner's mistake, and must cost no other write anything.
const { inChild } = require('../support/helpers');

async function main(millrace, { protocol, ending }) {
  const { Bootstrap, DatagramChannel, LeakCheck, PooledByteBufAllocator } = millrace;
  const { nextTurn } = require('./test/support/helpers');
  const { closeAll, closing } = require('./test/support/closing');
  const warnings = [];
  process.on('warning', ({ code, cause }) => warnings.push([code, cause.code]));
  const { address } = await (protocol === 'tcp'
    ? require('./test/support/streams').netListen()
    : require('./test/support/datagrams').peer());
  const config = protocol === 'tcp' ? {} : { channel: DatagramChannel };
  const channel = closing(await new Bootstrap(config).connect(address));
  channel.pipeline.addLast({ exceptionCaught() {} });

  const check = new LeakCheck();
  const alloc = PooledByteBufAllocator.DEFAULT;
  const text = (letters) => alloc.buffer(8).writeString(letters);
  const [shared, head] = [text('A').retain(), text('x')];
  const composite = alloc.compositeBuffer().addComponents(head, text('B')).skipBytes(1);
  head.release();
  const writes = [shared, composite, text('C')].map((message) => channel.write(message));
  channel[ending]();
  channel[ending]();
  // node:dgram tells the result of a send a tick later.
  if (protocol === 'udp' && millrace.transportInfo().name === 'portable') await nextTurn();
  const outcomes = writes.map(({ isSuccess, cause }) => isSuccess || cause?.code);
  const { pendingBytes } = channel;
  const isLastReference = shared.release();
  check.finish();
  await closeAll();
  await nextTurn();
  return { outcomes, pendingBytes, isLastReference, warnings };
}

describe.each(['tcp', 'udp'])('over %s', (protocol) => {
  test.each([
    ['flush', true],
    ['close', 'ERR_MILLRACE_CLOSED_CHANNEL'],
  ])('a %s settles and releases each write once, and warns', async (ending, outcome) => {
    expect(await inChild(main, { argument: { protocol, ending } })).toEqual({
      outcomes: [outcome, outcome, outcome],
      pendingBytes: 0,
      isLastReference: true,
      warnings: [['MILLRACE_RELEASE_FAILED', 'ERR_MILLRACE_ILLEGAL_REFERENCE_COUNT']],
    });
  });
});
