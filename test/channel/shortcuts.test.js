const { AttributeKey, ChannelFuture, EmbeddedChannel } = require('millrace');
const { recordingChannel } = require('../support/decoding');

describe.each([
  ['a channel', (channel) => channel],
  ['a pipeline', ({ pipeline }) => pipeline],
  ['a context', ({ pipeline }) => pipeline.context(pipeline.first())],
])('%s makes', (_, ownerOf) => {
  test('a future that has succeeded, and a promise that is pending', async () => {
    const { channel } = recordingChannel([]);
    const future = ownerOf(channel).newSucceededFuture();
    const listener = jest.fn();
    future.addListener(listener);
    expect(future).toBeInstanceOf(ChannelFuture);
    expect([future.isSuccess, future.channel === channel]).toEqual([true, true]);
    expect(listener).toHaveBeenCalledTimes(1);
    expect(future.tryFailure).toBeUndefined();
    await future;
    expect(ownerOf(channel).newPromise().trySuccess()).toBe(true);
  });

  test('a future that has failed, whose error is reported only if nobody takes it', async () => {
    const { channel, errors } = recordingChannel([]);
    const [taken, ignored] = [new Error('taken'), new Error('ignored')];
    const future = ownerOf(channel).newFailedFuture(taken);
    ownerOf(channel).newFailedFuture(ignored);
    expect([future.isDone, future.isSuccess, future.cause]).toEqual([true, false, taken]);
    await expect(future).rejects.toBe(taken);
    channel.finish();
    expect(errors).toEqual([ignored]);
  });

  test('a future that has failed even if the cause is not an error', async () => {
    const future = ownerOf(recordingChannel([]).channel).newFailedFuture(null);
    await expect(future).rejects.toThrow('not an error');
  });
});

test("a context's attributes are its channel's, also after the handler is removed", () => {
  const [handler, key] = [{}, new AttributeKey('user')];
  const channel = new EmbeddedChannel(handler);
  const ctx = channel.pipeline.context(handler);
  expect(ctx.attr(key)).toBe(channel.attr(key));
  expect(ctx.hasAttr(key)).toBe(false);
  channel.pipeline.remove(handler);
  ctx.attr(key).set('ada');
  expect([ctx.hasAttr(key), channel.attr(key).get()]).toEqual([true, 'ada']);
});
