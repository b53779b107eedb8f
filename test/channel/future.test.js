const { ChannelFuture, ChannelPromise, EmbeddedChannel } = require('millrace');
const { inChild, nextTurn, thrownBy, until } = require('../support/helpers');
const { pooled, Recorder } = require('../support/streams');

const boom = new Error('boom');
let channel, seen, promise;

beforeEach(() => {
  channel = new EmbeddedChannel((seen = new Recorder()));
  promise = channel.newPromise();
});

const stateOf = ({ isDone, isSuccess, cause }) => [isDone, isSuccess, cause];

/** The errors that have reached exceptionCaught once chains of promises have run their course. */
async function reported() {
  await nextTurn();
  await nextTurn();
  return seen.errors;
}

test('a promise settles once', () => {
  expect(stateOf(promise)).toEqual([false, false, undefined]);
  expect([promise.trySuccess(), promise.trySuccess()]).toEqual([true, false]);
  expect(promise.tryFailure(boom)).toBe(false);
  expect(stateOf(promise)).toEqual([true, true, undefined]);
  expect(thrownBy(() => promise.setSuccess()).code).toBe('ERR_MILLRACE_ILLEGAL_STATE');
  expect(thrownBy(() => promise.setFailure(boom)).cause).toBe(boom);
  expect(stateOf(channel.newPromise().setFailure(boom))).toEqual([true, false, boom]);
});

test('a promise comes from newPromise(), and its constructor says so', () => {
  expect(promise).toBeInstanceOf(ChannelPromise);
  expect(promise.constructor).toBe(ChannelPromise);
  for (const Class of [ChannelPromise, ChannelFuture]) {
    expect(thrownBy(() => new Class(channel))).toMatchObject({
      code: 'ERR_MILLRACE_UNSUPPORTED_OPERATION',
      message: `A ${Class.name} comes from newPromise()`,
    });
  }
});

test('a progress listener does not take a failure', async () => {
  promise.addProgressListener(() => {}).setFailure(boom);
  expect(await reported()).toEqual([boom]);
});

test('listeners run in order, also those added by a listener or afterwards', () => {
  const log = [];
  promise.addListener((future) => {
    future.addListener(() => log.push(3));
    log.push(1);
  });
  promise.addListener(() => log.push(2)).setSuccess();
  promise.addListener(() => log.push(4));
  expect(log).toEqual([1, 2, 3, 4]);
  expect(thrownBy(() => promise.addListener()).code).toBe('ERR_MILLRACE_INVALID_ARGUMENT');
});

test('a listener that throws or rejects is reported, and the next still runs', async () => {
  const [late, last] = [new Error('late'), jest.fn()];
  promise.addListener(() => promise.setSuccess()).addListener(() => Promise.reject(late));
  promise.addListener(last).setSuccess();
  expect(last).toHaveBeenCalledWith(promise);
  expect(await reported()).toMatchObject([{ code: 'ERR_MILLRACE_ILLEGAL_STATE' }, late]);
});

test('a long chain of writes from listeners does not overflow the stack', async () => {
  let sent = 0;
  const next = () => sent < 20_000 && channel.writeAndFlush(sent++).addListener(next);
  next();
  await until(() => sent === 20_000);
  expect(seen.errors).toEqual([]);
});

test('then, catch and finally act as on a promise', async () => {
  const onDone = jest.fn();
  const failed = channel.newPromise().setFailure(boom);
  promise.setSuccess();
  expect(await promise.then(() => 7).finally(onDone)).toBe(7);
  expect(await failed.finally(onDone).catch((error) => error)).toBe(boom);
  expect(await failed.catch(() => 'caught')).toBe('caught');
  await expect(Promise.all([promise, failed])).rejects.toBe(boom);
  expect(onDone).toHaveBeenCalledTimes(2);
  expect(await reported()).toEqual([]);
});

test('an operation uses the promise that it is given, and refuses one that is done', () => {
  expect(channel.writeAndFlush('a', promise)).toBe(promise);
  expect(promise.isSuccess).toBe(true);
  for (const bad of [promise, () => {}, null]) {
    const message = pooled();
    expect(thrownBy(() => channel.write(message, bad)).message).toMatch(/^promise must be/);
    expect(thrownBy(() => channel.close(bad)).message).toMatch(/^promise must be/);
    expect([message.refCnt, channel.isOpen]).toEqual([0, true]);
  }
});

describe('a failure', () => {
  test('goes to exceptionCaught after the turn if nobody listens, once for each cause', async () => {
    const other = new Error('other');
    for (const cause of [boom, boom, other]) channel.newPromise().setFailure(cause);
    expect(seen.errors).toEqual([]);
    await reported();
    promise.setFailure(boom);
    expect(await reported()).toEqual([boom, other]);
  });

  test('is not reported if somebody listens later in the turn', async () => {
    promise.setFailure(boom);
    await null;
    promise.addListener(() => {});
    expect(await reported()).toEqual([]);
  });

  test.each([
    ['then', (future) => future.then(() => {})],
    ['finally', (future) => future.finally(() => {})],
    ['a longer chain', (future) => future.then(() => {}).then(() => {})],
  ])('that falls off the end of %s goes to exceptionCaught', async (_, chain) => {
    chain(promise);
    promise.setFailure(boom);
    expect(await reported()).toEqual([boom]);
  });

  test('of queued writes is reported once, before channelInactive', () => {
    for (let i = 0; i < 3; i++) channel.write(pooled());
    channel.close();
    expect(seen.errors).toMatchObject([{ code: 'ERR_MILLRACE_CLOSED_CHANNEL' }]);
    expect(seen.events.slice(3, 5)).toEqual(['exceptionCaught', 'channelInactive']);
  });

  test('of a write that a handler threw after completing is not lost', () => {
    channel.pipeline.addFirst({
      write(ctx, message, own) {
        own.setSuccess();
        throw boom;
      },
    });
    expect([channel.write(1).isSuccess, seen.errors]).toEqual([true, [boom]]);
  });

  test('never becomes an unhandled rejection', async () => {
    const survived = await inChild(async ({ SocketChannel }) => {
      const channel = new SocketChannel().register();
      channel.pipeline.addLast({ channelRead: async (ctx) => await ctx.write('x') });
      channel.close().then(() => Promise.reject('not even an error'));
      channel.pipeline.fireChannelRead(1);
      channel.write('a');
      channel.write('b').then(() => {});
      channel.write('c').finally(() => {});
      channel.write('d').catch((error) => Promise.reject(error));
      channel.write('e').addListener(async (future) => await future);
      for (let turn = 0; turn < 5; turn++) await new Promise(setImmediate);
      return true;
    });
    expect(survived).toBe(true);
  });
});
