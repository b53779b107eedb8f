const {
  ChannelInputShutdownEvent,
  EmbeddedChannel,
  SimpleChannelInboundHandler,
} = require('millrace');
const { deferred, nextTurn, thrownBy, until } = require('../support/helpers');
const { expectIdle, pair, pattern, pooled, Recorder } = require('../support/streams');

const boom = new Error('boom');

/** Its channelRead is unsettled until the test says otherwise. */
class Slow extends Recorder {
  running = [];

  channelRead(ctx, message) {
    super.channelRead(ctx, message);
    this.running.push(deferred());
    return this.running.at(-1);
  }

  async settleOne() {
    this.running.shift().resolve();
    await nextTurn();
  }
}

function limitedTo(maxConcurrency, ...handlers) {
  return new EmbeddedChannel(...handlers).setOption('maxConcurrency', maxConcurrency);
}

describe('maxConcurrency', () => {
  test('holds messages back, and lets them in one for one and in order', async () => {
    const slow = new Slow();
    limitedTo(2, slow).writeInbound(1, 2, 3, 4);
    expect(slow.messages).toEqual([1, 2]);
    await slow.settleOne();
    expect(slow.messages).toEqual([1, 2, 3]);
    expect(slow.events.slice(-2)).toEqual(['channelRead', 'channelReadComplete']);
    slow.running.shift().reject(boom);
    await nextTurn();
    expect([slow.messages, slow.errors]).toEqual([[1, 2, 3, 4], [boom]]);
  });

  test('is 1024 by default', () => {
    const slow = new Slow();
    new EmbeddedChannel(slow).writeInbound(...Array(1100).keys());
    expect(slow.messages).toHaveLength(1024);
  });

  test('does not count a future that a handler happens to return', () => {
    const channel = limitedTo(1, { channelRead: (ctx, message) => ctx.write(message) });
    channel.writeInbound(1, 2);
    channel.flush();
    expect([channel.readOutbound(), channel.readOutbound()]).toEqual([1, 2]);
  });

  test('passes what waited on to the next handler when the slow one is removed', () => {
    const [slow, seen] = [new Slow(), new Recorder()];
    const channel = limitedTo(1, slow, seen);
    channel.writeInbound(1, 2, 3);
    channel.pipeline.remove(slow);
    expect([slow.messages, seen.messages]).toEqual([[1], [2, 3]]);
  });

  test('keeps the end of the input behind the messages that wait', async () => {
    const slow = new Slow();
    const channel = limitedTo(1, slow);
    channel.writeInbound(1, 2);
    channel.pipeline.fireUserEventTriggered(ChannelInputShutdownEvent.INSTANCE);
    channel.pipeline.fireUserEventTriggered('other');
    expect(slow.userEvents).toEqual(['other']);
    await slow.settleOne();
    expect(slow.messages).toEqual([1, 2]);
    expect(slow.userEvents).toEqual(['other', ChannelInputShutdownEvent.INSTANCE]);
  });

  test.each([
    ['is delivered if nothing waits', ['a'], ['a', 'last']],
    ['never skips over messages that wait', ['a', 'b'], ['a']],
  ])('what a decoder gives up at the close %s', (_, input, expected) => {
    const slow = new Slow();
    const channel = limitedTo(1, { channelInactive: (ctx) => ctx.fireChannelRead(pooled('last')) });
    channel.pipeline.addLast(slow);
    channel.writeInbound(...input.map((text) => pooled(text)));
    channel.finish();
    expect(slow.messages.map(String)).toEqual(expected);
  });

  test('stops a socket from reading, and loses nothing before the end', async () => {
    const slow = new Slow();
    const data = pattern(300_000);
    const { channel, peer } = await pair({ options: { maxConcurrency: 2 }, handlers: [slow] });
    peer.end(data);
    await until(() => slow.running.length === 2);
    await expectIdle();
    expect(slow.messages).toHaveLength(2);
    expect(channel.alloc.metrics().activeBuffers).toBe(0);
    while (channel.isOpen) {
      expect(slow.running.length).toBeLessThanOrEqual(2);
      await (slow.running.length > 0 ? slow.settleOne() : nextTurn());
    }
    expect(slow.bytes.equals(data)).toBe(true);
  });
});

describe('SimpleChannelInboundHandler', () => {
  class Simple extends SimpleChannelInboundHandler {
    constructor(methods) {
      super();
      Object.assign(this, methods);
    }
  }
  const channelOf = (methods) => new EmbeddedChannel(new Simple(methods));

  test('releases the message once, when messageReceived returns', () => {
    const message = pooled().retain();
    const counts = [];
    channelOf({ messageReceived: () => counts.push(message.refCnt) }).writeInbound(message);
    expect([counts, message.release()]).toEqual([[2], true]);
  });

  test.each(['messageReceived', 'acceptInboundMessage'])('releases it if %s throws', (method) => {
    const message = pooled();
    const channel = channelOf({
      [method]() {
        throw boom;
      },
    });
    expect([thrownBy(() => channel.writeInbound(message)), message.refCnt]).toEqual([boom, 0]);
  });

  test.each([
    ['resolve', []],
    ['reject', [boom]],
  ])('keeps it until its promise has had %s called', async (settle, errors) => {
    const [message, work, seen] = [pooled(), deferred(), new Recorder()];
    const channel = channelOf({ messageReceived: () => work });
    channel.pipeline.addLast(seen);
    channel.writeInbound(message);
    await nextTurn();
    expect(message.refCnt).toBe(1);
    work[settle](boom);
    await nextTurn();
    expect([message.refCnt, seen.errors]).toEqual([0, errors]);
  });

  test('passes on what it does not accept, unreleased', () => {
    const channel = channelOf({ acceptInboundMessage: () => false });
    channel.writeInbound(pooled());
    expect(channel.readInbound().release()).toBe(true);
  });

  test('reports a handler that releases the message too', () => {
    const channel = channelOf({ messageReceived: (ctx, message) => message.release() });
    expect(thrownBy(() => channel.writeInbound(pooled())).name).toBe('IllegalReferenceCountError');
  });
});
