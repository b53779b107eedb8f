const { EmbeddedChannel, PendingWriteQueue } = require('millrace');
const { pooled, Recorder } = require('../support/streams');

const OVERHEAD = 96;
/** A message that counts for `bytes` in all. */
const weighing = (bytes) => 'x'.repeat(bytes - OVERHEAD);

let channel, seen;
beforeEach(() => {
  channel = new EmbeddedChannel((seen = new Recorder()));
});

/** Adds a handler that writes for as long as the channel is writable, up to `limit` times. */
function addEagerWriter(limit = 1000) {
  const writer = {
    written: 0,
    channelWritabilityChanged(ctx) {
      while (channel.isWritable && this.written < limit) {
        this.written++;
        channel.write(weighing(40_000)).addListener(() => {});
      }
      ctx.fireChannelWritabilityChanged();
    },
  };
  channel.pipeline.addBefore(seen, writer);
  return writer;
}

describe('water marks', () => {
  test('make a channel unwritable strictly above 64 KiB, flushed or not', () => {
    channel.write(weighing(65536));
    expect(channel).toMatchObject({ isWritable: true, pendingBytes: 65536 });
    expect([channel.bytesBeforeUnwritable, channel.bytesBeforeWritable]).toEqual([1, 0]);
    channel.write('');
    expect([channel.bytesBeforeUnwritable, channel.bytesBeforeWritable]).toEqual([0, 32865]);
    expect(seen.writability).toEqual([false]);
  });

  test('make it writable again strictly below 32 KiB, with both events in one turn', () => {
    const states = [];
    for (const bytes of [40_000, OVERHEAD, 32768 - OVERHEAD]) {
      channel.write(weighing(bytes)).addListener(() => states.push(channel.isWritable));
    }
    channel.flush();
    // Each listener sees the state that the write before it left: 32768 pending, and then fewer.
    expect(states).toEqual([false, false, true]);
    expect([seen.writability, channel.pendingBytes]).toEqual([[false, true], 0]);
  });

  test('apply as soon as they are changed, and a low mark of 0 means empty', () => {
    channel.write('a');
    channel.setOption('writeBufferWaterMark', { low: 0, high: 0 });
    expect(channel.bytesBeforeWritable).toBe(channel.pendingBytes);
    channel.flush();
    expect(seen.writability).toEqual([false, true]);
  });

  test('fire nothing while a close fails the queue', () => {
    const writer = addEagerWriter();
    channel.write(weighing(70_000));
    channel.close();
    expect([seen.writability, writer.written]).toEqual([[false], 0]);
    expect([channel.isWritable, channel.bytesBeforeWritable]).toEqual([false, Infinity]);
  });
});

test('maxPendingBytes fails and releases the write that would pass it', () => {
  channel.setOption('maxPendingBytes', 1000).write(weighing(1000 - OVERHEAD));
  const message = pooled('a');
  expect(channel.write(message).cause).toMatchObject({
    code: 'ERR_MILLRACE_TOO_MANY_PENDING_BYTES',
    message: expect.stringMatching(/1 more bytes: 904 are waiting .* is 1000/),
  });
  expect([message.refCnt, channel.write('').isDone]).toEqual([0, false]);
});

describe('PendingWriteQueue', () => {
  let queue;
  beforeEach(() => {
    channel.pipeline.addFirst({
      handlerAdded: (ctx) => (queue = new PendingWriteQueue(ctx)),
      write: (ctx, message, promise) => queue.add(message, promise),
    });
  });

  test('counts what it holds once, until it has been sent', () => {
    const future = channel.writeAndFlush(weighing(70_000));
    expect([queue.size, channel.pendingBytes, seen.writability]).toEqual([1, 70_000, [false]]);
    expect([queue.removeAndWrite(), queue.removeAndWrite()]).toEqual([true, false]);
    expect([queue.isEmpty, channel.pendingBytes, future.isDone]).toEqual([true, 70_000, false]);
    channel.flush();
    expect([future.isSuccess, seen.writability]).toEqual([true, [false, true]]);
  });

  test('sends a write that is added while it drains, in order', () => {
    channel.pipeline.addFirst({ write: (ctx, message, own) => ctx.writeAndFlush(message, own) });
    channel.write('a').addListener(() => channel.write('c'));
    channel.write('b');
    queue.removeAndWriteAll();
    expect([1, 2, 3].map(() => channel.readOutbound())).toEqual(['a', 'b', 'c']);
  });

  test('fails and releases everything, also what a listener adds', () => {
    const cause = new Error('no');
    const futures = [channel.write(pooled())];
    futures[0].addListener(() => futures.push(channel.write(pooled())));
    queue.removeAndFailAll(cause);
    expect(futures.map((future) => future.cause)).toEqual([cause, cause]);
    expect(channel.pendingBytes).toBe(0);
  });

  test('is not kept failing by a writer that refills it', () => {
    const writer = addEagerWriter();
    channel.write(weighing(70_000));
    queue.removeAndFailAll(new Error('no'));
    expect([writer.written, queue.size]).toEqual([2, 2]);
  });

  test('drops a write whose promise was failed while it waited', () => {
    const promise = channel.newPromise();
    channel.write(pooled(), promise);
    promise.setFailure(new Error('given up'));
    queue.removeAndWriteAll();
    expect([channel.flush().readOutbound(), channel.pendingBytes]).toEqual([undefined, 0]);
  });

  test('is bounded by maxPendingBytes', () => {
    const future = channel.setOption('maxPendingBytes', OVERHEAD).write(pooled());
    expect([future.cause.code, queue.size]).toEqual(['ERR_MILLRACE_TOO_MANY_PENDING_BYTES', 0]);
  });
});
