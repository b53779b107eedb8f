const { EmbeddedChannel, SocketChannel } = require('millrace');
const { inChild, nextTurn, thrownBy } = require('../support/helpers');
const { ENDING, LOOPBACK, OPENING, pooled, Recorder } = require('../support/streams');

const boom = new Error('boom');
const raise = () => {
  throw boom;
};
const FAILURES = [
  ['throws', raise],
  ['rejects', async () => raise()],
];

/** Notes its name in `log` for each read and write, and forwards them. */
const relay = (name, log) => ({
  channelRead: (ctx, message) => (log.push(name), ctx.fireChannelRead(message)),
  write: (ctx, message, promise) => (log.push(name), ctx.write(message, promise)),
});

describe('the life of a handler', () => {
  test('runs from added to removed, with reads in batches', () => {
    const seen = new Recorder();
    const channel = new EmbeddedChannel(seen);
    channel.writeInbound(1, 2);
    channel.writeInbound(3);
    channel.finish();
    const batch = ['channelRead', 'channelReadComplete'];
    expect(seen.events).toEqual([...OPENING, 'channelRead', ...batch, ...batch, ...ENDING]);
  });

  test('ends with the last handler first', () => {
    const log = [];
    const handlers = ['a', 'b', 'c'].map((name) => ({ handlerRemoved: () => log.push(name) }));
    new EmbeddedChannel(...handlers).finish();
    expect(log).toEqual(['c', 'b', 'a']);
  });

  test('waits for registration, and has no inactive without an active', async () => {
    const [seen, gone] = [new Recorder(), new Recorder()];
    const channel = new SocketChannel();
    channel.pipeline.addLast(gone, seen).remove(gone);
    expect(seen.events).toEqual([]);
    await channel.register()[Symbol.asyncDispose]();
    expect(seen.events).toEqual([...OPENING.slice(0, 2), ...ENDING.slice(1)]);
    expect(gone.events).toEqual(['handlerAdded', 'handlerRemoved']);
  });

  test('starts inside the add call later on, and replays nothing', () => {
    const seen = new Recorder();
    new EmbeddedChannel().pipeline.addLast(seen);
    expect(seen.events).toEqual(['handlerAdded']);
  });

  test('ends at once on a channel that has closed', () => {
    const seen = new Recorder();
    const channel = new EmbeddedChannel();
    channel.finish();
    channel.pipeline.addLast(seen);
    expect([seen.events, channel.pipeline.names]).toEqual([['handlerAdded', 'handlerRemoved'], []]);
  });

  test('includes an event that handlerAdded itself causes', () => {
    const seen = new Recorder();
    seen.handlerAdded = (ctx) => ctx.pipeline.fireChannelRead('early');
    new EmbeddedChannel(seen);
    expect(seen.messages).toEqual(['early']);
  });
});

describe('adding and finding', () => {
  class Named {}

  test('puts each handler where it was asked', () => {
    const { pipeline } = new EmbeddedChannel();
    const [first, named] = [{}, new Named()];
    pipeline.addLast('m', {}).addFirst(first, named).addBefore('m', 'l', {});
    pipeline.addAfter(Named, 'k', {}).addLast(new Named());
    expect(pipeline.names).toEqual(['handler#0', 'Named#0', 'k', 'l', 'm', 'Named#1']);
    expect([...pipeline].map(([name]) => name)).toEqual(pipeline.names);
    expect(pipeline.first()).toBe(first);
    expect(pipeline.last()).toBe(pipeline.get('Named#1'));
    expect(pipeline.context(named)).toMatchObject({ name: 'Named#0', isRemoved: false });
    expect(pipeline.remove(Named)).toBe(named);
    expect(pipeline.get('Named#0')).toBeUndefined();
  });

  test.each([
    ['a name that is taken', (p) => p.addLast('a', {}), 'PIPELINE', /named 'a'/],
    ['a handler in use', (p) => p.addLast(p.get('a')), 'PIPELINE', /sharable/],
    ['a missing base', (p) => p.addBefore('b', {}), 'PIPELINE', /no handler 'b'/],
    ['removing a stranger', (p) => p.remove({}), 'PIPELINE', /no handler/],
    ['a class for an instance', (p) => p.addLast(Named), 'INVALID_ARGUMENT', /handler/],
    ['a name alone', (p) => p.addLast('b'), 'INVALID_ARGUMENT', /handler/],
    ['replacing by nothing', (p) => p.replace('a', null), 'INVALID_ARGUMENT', /handler/],
  ])('refuses %s', (_, change, code, message) => {
    const { pipeline } = new EmbeddedChannel();
    const error = thrownBy(() => change(pipeline.addLast('a', {})));
    expect([error.code, pipeline.names]).toEqual([`ERR_MILLRACE_${code}`, ['a']]);
    expect(error.message).toMatch(message);
  });

  test('lets only a sharable handler into a second pipeline', () => {
    const log = [];
    const [shared, own] = [{ sharable: true, ...relay('s', log) }, {}];
    new EmbeddedChannel(shared, own);
    new EmbeddedChannel(shared, shared).writeInbound(1);
    expect(log).toEqual(['s', 's']);
    expect(thrownBy(() => new EmbeddedChannel(own)).code).toBe('ERR_MILLRACE_PIPELINE');
  });
});

describe('direction', () => {
  test('is head to tail for events, and tail to head for operations', () => {
    const log = [];
    const channel = new EmbeddedChannel(relay('a', log), {}, relay('b', log), relay('c', log));
    const middle = channel.pipeline.context('handler#2');
    const route = (action) => (action(), log.splice(0).join(''));
    expect(route(() => channel.writeInbound(1))).toBe('abc');
    expect(route(() => channel.write(1))).toBe('cba');
    expect(route(() => middle.pipeline.write(1))).toBe('cba');
    expect(route(() => middle.fireChannelRead(1))).toBe('c');
    expect(route(() => middle.write(1))).toBe('a');
  });

  test.each([
    'channelRegistered',
    'channelUnregistered',
    'channelActive',
    'channelInactive',
    'channelRead',
    'channelReadComplete',
    'channelWritabilityChanged',
    'userEventTriggered',
    'exceptionCaught',
  ])('%s skips handlers without it, and stops at one that does not forward', (method) => {
    const fire = `fire${method[0].toUpperCase()}${method.slice(1)}`;
    const [reached, beyond] = [jest.fn(), jest.fn()];
    const { pipeline } = new EmbeddedChannel();
    pipeline.addLast({}, { [method]: (ctx, value) => ctx[fire](value) }, {});
    pipeline.addLast({ [method]: reached }, { [method]: beyond })[fire](boom);
    expect([reached.mock.calls.length, beyond.mock.calls.length]).toEqual([1, 0]);
  });

  test.each([
    ['bind', [LOOPBACK]],
    ['connect', [LOOPBACK]],
    ['close', []],
    ['deregister', []],
    ['read', []],
    ['write', [1]],
    ['flush', []],
  ])('%s skips handlers without it, and stops at one that does not forward', (method, args) => {
    const [reached, beyond] = [jest.fn(), jest.fn()];
    const channel = new EmbeddedChannel();
    channel.pipeline.addLast({ [method]: beyond }, { [method]: reached }, {});
    channel.pipeline.addLast({ [method]: (ctx, ...rest) => ctx[method](...rest) }, {});
    channel[method](...args);
    expect([reached.mock.calls.length, beyond.mock.calls.length]).toEqual([1, 0]);
    expect(reached.mock.calls[0].slice(1, 1 + args.length)).toEqual(args);
  });

  test('disconnect is close where there is nothing else to undo', () => {
    const channel = new EmbeddedChannel();
    expect([channel.disconnect().isSuccess, channel.isOpen]).toEqual([true, false]);
  });

  test('write only queues, and flush sends', () => {
    const channel = new EmbeddedChannel();
    const future = channel.write('a');
    expect([future.isDone, channel.readOutbound()]).toEqual([false, undefined]);
    channel.flush();
    expect([future.isSuccess, channel.readOutbound()]).toEqual([true, 'a']);
  });

  test('autoRead asks for a read after channelActive and after each batch', () => {
    const read = jest.fn();
    const channel = new EmbeddedChannel({ read });
    channel.writeInbound(1, 2);
    expect(read).toHaveBeenCalledTimes(2);
    channel.setOption('autoRead', false).writeInbound(3);
    expect(read).toHaveBeenCalledTimes(2);
    channel.setOption('autoRead', true);
    expect(read).toHaveBeenCalledTimes(3);
  });
});

describe('a change during an event', () => {
  test.each([
    ['itself', ['a'], ['a', 'b', 'c', 'b', 'c']],
    ['the next', ['b'], ['a', 'c', 'a', 'c']],
    ['itself and the next', ['a', 'b'], ['a', 'c', 'c']],
  ])('a handler that removes %s forwards to the next live one', (_, names, expected) => {
    const [log, removed] = [[], []];
    const channel = new EmbeddedChannel();
    for (const name of 'abc') {
      channel.pipeline.addLast(name, {
        channelRead(ctx, message) {
          log.push(name);
          if (name === 'a' && message === 1) names.forEach((each) => ctx.pipeline.remove(each));
          ctx.fireChannelRead(message);
        },
        handlerRemoved: (ctx) => removed.push([name, ctx.isRemoved]),
      });
    }
    channel.writeInbound(1, 2);
    expect(log).toEqual(expected);
    expect(removed).toEqual(names.map((name) => [name, true]));
  });

  test('a replacement is added first, and gets what the old handler still forwards', () => {
    const seen = new Recorder();
    const old = {
      channelRead(ctx, message) {
        expect(ctx.pipeline.replace(this, 'slot', seen)).toBe(this);
        ctx.fireChannelRead(message);
      },
      handlerRemoved(ctx) {
        seen.events.push('old removed');
        ctx.fireChannelRead('leftover');
      },
    };
    const channel = new EmbeddedChannel();
    channel.pipeline.addLast('slot', old);
    channel.writeInbound('first', 'second');
    expect(seen.events.slice(0, 2)).toEqual(['handlerAdded', 'old removed']);
    expect(seen.messages).toEqual(['leftover', 'first', 'second']);
  });

  test('a handler added behind the current one gets the same message', () => {
    const seen = new Recorder();
    const channelRead = (ctx, message) => {
      ctx.pipeline.addLast(seen);
      ctx.fireChannelRead(message);
    };
    new EmbeddedChannel({ channelRead }).writeInbound(1);
    expect(seen.messages).toEqual([1]);
  });
});

describe.each(FAILURES)('a method that %s', (_, fail) => {
  test.each([
    ['channelRead', (channel) => channel.writeInbound(1)],
    ['channelReadComplete', (channel) => channel.writeInbound(1)],
    ['userEventTriggered', (channel) => channel.pipeline.fireUserEventTriggered(1)],
    ['channelActive', (channel) => channel.pipeline.fireChannelActive()],
    ['flush', (channel) => channel.flush()],
    ['read', (channel) => channel.read()],
  ])('in %s reaches its own exceptionCaught, and then the next', async (method, cause) => {
    const log = [];
    const catcher = (name) => ({
      exceptionCaught(ctx, error) {
        log.push([name, error]);
        if (name !== 'after') ctx.fireExceptionCaught(error);
      },
    });
    const channel = new EmbeddedChannel();
    const own = { ...catcher('own'), [method]: fail };
    channel.pipeline.addLast(catcher('before'), own, catcher('after'));
    cause(channel);
    await nextTurn();
    expect(log).toEqual([
      ['own', boom],
      ['after', boom],
    ]);
    expect(channel.isOpen).toBe(true);
  });

  test.each([
    ['write', [1]],
    ['bind', [LOOPBACK]],
    ['connect', [LOOPBACK]],
    ['close', []],
    ['deregister', []],
  ])('in %s only fails the promise', async (method, args) => {
    const seen = new Recorder();
    const channel = new EmbeddedChannel({ [method]: fail }, seen);
    await expect(channel[method](...args)).rejects.toBe(boom);
    await nextTurn();
    expect(seen.errors).toEqual([]);
  });

  test('in handlerAdded is removed, and a wrapped error comes from the head', async () => {
    const [seen, handlerRemoved] = [new Recorder(), jest.fn()];
    const { pipeline } = new EmbeddedChannel(seen);
    pipeline.addLast('bad', { handlerAdded: fail, handlerRemoved });
    await nextTurn();
    expect(pipeline.get('bad')).toBeUndefined();
    expect(handlerRemoved).toHaveBeenCalledTimes(1);
    expect(seen.errors).toMatchObject([{ code: 'ERR_MILLRACE_PIPELINE', cause: boom }]);
  });

  test('in handlerRemoved gives a wrapped error', async () => {
    const seen = new Recorder();
    new EmbeddedChannel(seen).pipeline.addLast('bad', { handlerRemoved: fail }).remove('bad');
    await nextTurn();
    expect(seen.errors).toMatchObject([{ message: 'handlerRemoved of bad threw: boom' }]);
  });
});

describe('errors and ownership', () => {
  test('an error caused from exceptionCaught is delivered too', () => {
    const seen = new Recorder();
    const first = new Error('first');
    const exceptionCaught = (ctx, error) => ctx.fireChannelRead(1).fireExceptionCaught(error);
    const { pipeline } = new EmbeddedChannel({ exceptionCaught }, { channelRead: raise }, seen);
    pipeline.fireExceptionCaught(first);
    expect(seen.errors).toEqual([boom, first]);
  });

  test('a thrown value that is no error arrives as the cause of one', () => {
    const channel = new EmbeddedChannel({
      channelRead() {
        throw 42;
      },
    });
    expect(thrownBy(() => channel.writeInbound(1)).cause).toBe(42);
  });

  test('a message stays with the handler that threw', () => {
    const message = pooled();
    expect(thrownBy(() => new EmbeddedChannel({ channelRead: raise }).writeInbound(message))).toBe(
      boom,
    );
    expect(message.release()).toBe(true);
  });

  test('the tail releases messages and events', () => {
    const [message, event] = [pooled(), pooled()];
    new SocketChannel().pipeline.fireChannelRead(message).fireUserEventTriggered(event);
    expect([message.refCnt, event.refCnt]).toEqual([0, 0]);
  });

  test('the tail, and a throw from exceptionCaught, give a few warnings and close nothing', async () => {
    const result = await inChild(async ({ SocketChannel }) => {
      const warnings = [];
      process.on('warning', ({ code, message }) => warnings.push([code, message]));
      const channel = new SocketChannel().register();
      const { pipeline } = channel;
      const fail = () => {
        throw new Error('again');
      };
      for (const exceptionCaught of [fail, async () => fail()]) {
        pipeline.addLast('h', { exceptionCaught }).fireExceptionCaught(new Error()).remove('h');
        await null;
      }
      for (let i = 0; i < 100; i++) pipeline.fireExceptionCaught(new Error('one\nline'));
      await new Promise(setImmediate);
      return { warnings, isOpen: channel.isOpen };
    });
    const failed = ['MILLRACE_HANDLER_FAILED', 'exceptionCaught of h threw: again'];
    const unhandled = ['MILLRACE_UNHANDLED_ERROR', expect.stringMatching(/one\\u000aline$/)];
    const warnings = [failed, failed, unhandled, unhandled, unhandled];
    expect(result).toEqual({ warnings, isOpen: true });
  });
});
