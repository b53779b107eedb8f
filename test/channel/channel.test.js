const { inspect } = require('node:util');
const {
  AttributeKey,
  EmbeddedChannel,
  PooledByteBufAllocator,
  SocketChannel,
} = require('millrace');
const { nextTurn, thrownBy } = require('../support/helpers');
const { ENDING, OPENING, pooled, Recorder } = require('../support/streams');

test('channels have distinct ids, and print as one line', () => {
  const [a, b] = [new SocketChannel(), new EmbeddedChannel()];
  expect(a.id).not.toBe(b.id);
  expect(inspect(b)).toBe(`<EmbeddedChannel ${b.id} active>`);
});

describe('attributes', () => {
  test('belong to one channel and one key', () => {
    const [channel, key] = [new EmbeddedChannel(), new AttributeKey('user')];
    channel.attr(key).set('ann');
    expect([channel.attr(key).get(), channel.hasAttr(key)]).toEqual(['ann', true]);
    expect(new EmbeddedChannel().attr(key).get()).toBeUndefined();
    for (const other of [new AttributeKey('user'), AttributeKey.valueOf('user'), 'user']) {
      expect(channel.hasAttr(other)).toBe(false);
    }
    expect(AttributeKey.valueOf('user')).toBe(AttributeKey.valueOf('user'));
  });

  test('give back the value that was there, and outlive the close', () => {
    const channel = new EmbeddedChannel();
    const count = channel.attr('count');
    expect([count.setIfAbsent(0), count.setIfAbsent(1)]).toEqual([undefined, 0]);
    expect(count.getAndSet(2)).toBe(0);
    channel.finish();
    expect(channel.attr('count').get()).toBe(2);
  });
});

describe('options', () => {
  test('have their defaults', () => {
    const channel = new SocketChannel({ noDelay: undefined });
    const defaults = {
      autoRead: true,
      writeBufferWaterMark: { low: 32768, high: 65536 },
      maxPendingBytes: 256 * 1024 * 1024,
      maxConcurrency: 1024,
      noDelay: true,
      keepAlive: false,
      allowHalfOpen: false,
      connectTimeout: 30_000,
    };
    const actual = Object.keys(defaults).map((name) => [name, channel.getOption(name)]);
    expect(Object.fromEntries(actual)).toEqual(defaults);
    expect(channel.alloc).toBe(PooledByteBufAllocator.DEFAULT);
  });

  test.each([
    ['autoread', true],
    ['toString', true],
    ['backlog', 1],
    ['broadcast', true],
    ['autoRead', 1],
    ['allocator', {}],
    ['writeBufferWaterMark', { low: 2, high: 1 }],
    ['writeBufferWaterMark', { high: 1 }],
    ['writeBufferWaterMark', { low: 1, high: 2, mid: 1 }],
    ['maxPendingBytes', 0],
    ['maxConcurrency', 1.5],
    ['connectTimeout', 2 ** 31],
    ['keepAlive', { delay: 1 }],
    ['keepAlive', { probes: 128 }],
    ['keepAlive', []],
    ['ttl', 0],
    ['tos', NaN],
    ['noDelay', null],
  ])('%s: %j is refused by name', (option, value) => {
    const refusal = {
      code: 'ERR_MILLRACE_INVALID_OPTION',
      option,
      message: expect.stringContaining(option),
    };
    expect(thrownBy(() => new SocketChannel({ [option]: value }))).toMatchObject(refusal);
    expect(thrownBy(() => new SocketChannel().setOption(option, value))).toMatchObject(refusal);
  });

  test('cannot be read under an unknown name', () => {
    expect(thrownBy(() => new SocketChannel().getOption('nodelay')).message).toMatch(/noDelay/);
  });

  test('are copied, so a later change to the object has no effect', () => {
    const [mark, keepAlive] = [{ low: 1, high: 2 }, { probes: 3 }];
    const channel = new SocketChannel({ writeBufferWaterMark: mark });
    channel.setOption('keepAlive', keepAlive);
    mark.high = keepAlive.probes = -1;
    expect(channel.getOption('writeBufferWaterMark')).toEqual({ low: 1, high: 2 });
    expect(channel.getOption('keepAlive')).toEqual({ probes: 3 });
  });

  test('count when they are inherited', () => {
    expect(new SocketChannel(Object.create({ autoRead: false })).getOption('autoRead')).toBe(false);
  });
});

describe('EmbeddedChannel', () => {
  test('queues what passes either end, and says whether anything is left', () => {
    const channel = new EmbeddedChannel();
    expect([channel.writeInbound(), channel.writeOutbound()]).toEqual([false, false]);
    expect([channel.writeInbound(1, 2), channel.writeOutbound(3)]).toEqual([true, true]);
    expect([channel.readInbound(), channel.readOutbound(), channel.finish()]).toEqual([1, 3, true]);
    expect([channel.readInbound(), channel.readInbound()]).toEqual([2, undefined]);
    expect([channel.readOutbound(), channel.finish()]).toEqual([undefined, false]);
  });

  test('finishAndReleaseAll releases what is left', () => {
    const [channel, message] = [new EmbeddedChannel(), pooled().retain()];
    channel.writeInbound(message);
    channel.writeOutbound(message);
    expect([channel.finishAndReleaseAll(), message.refCnt]).toEqual([true, 0]);
  });

  test('throws what reaches the tail, each error once', async () => {
    const fail = (ctx, message) => {
      throw new Error(message);
    };
    const channel = new EmbeddedChannel({ channelRead: fail, write: fail });
    expect(() => channel.writeInbound('a', 'b')).toThrow('a');
    expect(() => channel.checkException()).toThrow('b');
    expect(() => channel.writeOutbound('c')).toThrow('c');
    channel.write('d');
    await nextTurn();
    expect(() => channel.finish()).toThrow('d');
    expect(channel.finish()).toBe(false);
  });

  test.each(['writeInbound', 'writeOutbound'])('%s after the close throws and releases', (call) => {
    const [channel, message] = [new EmbeddedChannel(), pooled()];
    channel.finish();
    expect(thrownBy(() => channel[call](message)).code).toBe('ERR_MILLRACE_CLOSED_CHANNEL');
    expect(message.refCnt).toBe(0);
  });

  test('ends after the handler that closed it has returned, as a socket does', () => {
    const seen = new Recorder();
    const channelRead = (ctx, message) => {
      ctx.channel.close();
      ctx.fireChannelRead(message);
    };
    new EmbeddedChannel({ channelRead }, seen).writeInbound(1);
    expect(seen.events).toEqual([...OPENING, 'channelRead', 'channelReadComplete', ...ENDING]);
  });
});
