const {
  ByteToMessageDecoder,
  ChannelInputShutdownEvent,
  EmbeddedChannel,
  Lz4FrameEncoder,
  PooledByteBufAllocator,
} = require('millrace');
const {
  expectAtEverySplit,
  pooled,
  readCounter,
  recordingChannel,
} = require('../support/decoding');
const { thrownBy } = require('../support/helpers');

const FAILED = { error: 'ERR_MILLRACE_DECODER' };

function takeThree(_ctx, input, out) {
  if (input.isReadable(3)) out.push(input.readRetainedSlice(3));
}

class Triples extends ByteToMessageDecoder {
  constructor(options, methods) {
    super(options);
    Object.assign(this, { decode: takeThree }, methods);
  }
}

/** A handler that forwards each message, and calls `action` after the first. */
function afterFirstMessage(action) {
  let count = 0;
  return {
    channelRead(ctx, message) {
      ctx.fireChannelRead(message);
      if (count++ === 0) action(ctx);
    },
  };
}

describe.each(['merge', 'composite'])('with the %s cumulator', (cumulator) => {
  const triples = (methods, options) => new Triples({ cumulator, ...options }, methods);

  test('gives the same messages at every split', () => {
    expectAtEverySplit(triples, 'abcdefghij', ['abc', 'def', 'ghi']);
  });

  test.each([
    ['straight away', ['a', 'b', 'c'], 'abc'],
    ['after another buffer', ['a', null, 'b', 'c', 'd', 'e'], 'a-bcde'],
  ])('takes only the new bytes of a buffer that comes again %s', (_when, pieces, expected) => {
    const { channel, seen } = recordingChannel(triples());
    const reused = PooledByteBufAllocator.DEFAULT.buffer(16);
    for (const piece of pieces) {
      channel.writeInbound(piece ? reused.retain().writeString(piece) : pooled('-'));
    }
    channel.finish();
    expect([seen.join(''), reused.release()]).toEqual([expected, true]);
  });

  test.each([1, 5000])('stays small when no read ends a frame, in batches of %i', (batch) => {
    const decoder = triples();
    const { channel, seen, feed } = recordingChannel(decoder);
    let largest = 0;
    feed('a');
    for (let reads = 1; reads <= 5000; reads++) {
      channel.pipeline.fireChannelRead(pooled('bcabca'));
      if (reads % batch === 0) channel.pipeline.fireChannelReadComplete();
      largest = Math.max(largest, decoder.internalBuffer.capacity);
    }
    expect(largest).toBeLessThanOrEqual(256);
    expect(seen.join('')).toBe('abc'.repeat(10_000));
    expect(decoder.actualReadableBytes).toBe(1);
    channel.finish();
  });

  test('never changes a frame that the application keeps', () => {
    const { channel, seen, feed } = recordingChannel(triples(), (frame) => frame);
    const text = Array.from({ length: 1000 }, (_, i) => String(i).padStart(3, '0'));
    feed(...text.join('').match(/.{1,7}/g));
    channel.finish();
    expect(seen.map(String)).toEqual(text);
    for (const frame of seen) frame.release();
  });

  test('does not append to a read that someone else still holds', () => {
    const { channel, feed } = recordingChannel(triples());
    const shared = PooledByteBufAllocator.DEFAULT.buffer(64).writeString('a');
    channel.writeInbound(shared.retain());
    expect(feed('bc')).toEqual(['abc']);
    expect(shared.writerIndex).toBe(1);
    expect(shared.release()).toBe(true);
  });

  test('reads in the byte order of its input at every split', () => {
    const handlers = () => [
      { channelRead: (ctx, bytes) => ctx.fireChannelRead(bytes.order('LE')) },
      triples({ decode: (_ctx, input, out) => input.isReadable(2) && out.push(input.readShort()) }),
    ];
    expectAtEverySplit(handlers, [1, 0, 2, 0], [1, 2]);
  });

  test('removed in its own decode, it gives its message and then the rest once', () => {
    const decode = jest.fn((ctx, input, out) => {
      if (!input.isReadable(3)) return;
      ctx.pipeline.remove(ctx.handler);
      takeThree(ctx, input, out);
    });
    expect(recordingChannel(triples({ decode })).feed('a', 'bcdefgh')).toEqual(['abc', 'defgh']);
    expect(decode).toHaveBeenCalledTimes(2);
  });

  test('removed by a later handler, it decodes no more and hands over the rest', () => {
    const decoderRemoved = jest.fn();
    const remover = afterFirstMessage((ctx) => ctx.pipeline.remove(Triples));
    const { feed } = recordingChannel([triples({ decoderRemoved }), remover]);
    expect(feed('a', 'bcdefgh', 'i')).toEqual(['abc', 'defgh', 'i']);
    expect(decoderRemoved).toHaveBeenCalledTimes(1);
  });

  test('replaced, it hands the rest to its successor', () => {
    const singles = triples({ decode: (_ctx, input, out) => out.push(input.readString(1)) });
    const replacer = afterFirstMessage((ctx) => ctx.pipeline.replace(Triples, singles));
    expect(recordingChannel([triples(), replacer]).feed('a', 'bcde')).toEqual(['abc', 'd', 'e']);
  });

  test('queues a read that a later handler causes behind the bytes it holds', () => {
    const again = afterFirstMessage((ctx) => ctx.pipeline.fireChannelRead(pooled('hijkl')));
    const { feed } = recordingChannel([triples(), again]);
    expect(feed('a', 'bcdefg')).toEqual(['abc', 'def', 'ghi', 'jkl']);
  });

  test('queues a read that decode causes, also if it is then removed', () => {
    const decode = (ctx, input, out) => {
      ctx.pipeline.fireChannelRead(pooled('xyz')).remove(ctx.handler);
      takeThree(ctx, input, out);
    };
    expect(recordingChannel(triples({ decode })).feed('abcd')).toEqual(['abc', 'd', 'xyz']);
  });

  test('reports holding more than maxCumulationBytes, and closes', () => {
    const decoder = triples({ decode() {} }, { maxCumulationBytes: 8 });
    const { channel, errors, feed } = recordingChannel(decoder);
    expect(feed('1234', '5678')).toEqual([]);
    expect(feed('9')).toEqual([{ error: 'ERR_MILLRACE_TOO_LONG_FRAME' }]);
    expect(errors[0].message).toMatch(/Triples holds 9 bytes.*maxCumulationBytes is 8/);
    expect(channel.isOpen).toBe(false);
  });

  test('closes when there is no memory to join two reads', () => {
    const { channel, errors, feed } = recordingChannel(triples());
    const allocator = new PooledByteBufAllocator();
    allocator.buffer = allocator.compositeBuffer = () => {
      throw new Error('no memory');
    };
    channel.setOption('allocator', allocator);
    expect(feed('a', 'bc')).toEqual([FAILED]);
    expect(errors[0].cause.message).toBe('no memory');
    expect(channel.isOpen).toBe(false);
  });
});

describe('at the end of the input', () => {
  function endingChannel(methods) {
    const ends = {
      userEventTriggered: (ctx) => ctx.fireChannelRead('shutdown'),
      channelInactive: (ctx) => ctx.fireChannelRead('inactive'),
    };
    return recordingChannel([new Triples({ singleDecode: true }, methods), ends]);
  }
  const decodeLast = (_ctx, input, out) => out.push(`last:${input.toString()}`);

  test('whole frames and the output of decodeLast come before channelInactive', () => {
    const { channel, seen, feed } = endingChannel({ decodeLast });
    expect(feed('abcdefghij')).toEqual(['abc']);
    channel.finish();
    expect(seen).toEqual(['abc', 'def', 'ghi', 'last:j', 'inactive']);
  });

  test('they come before a half-close, and not again at the close', () => {
    const { channel, seen, feed } = endingChannel({ decodeLast });
    feed('abcdefg');
    channel.pipeline.fireUserEventTriggered(ChannelInputShutdownEvent.INSTANCE);
    channel.finish();
    expect(seen).toEqual(['abc', 'def', 'last:g', 'shutdown', 'inactive']);
  });

  test('decode never sees an empty buffer', () => {
    const decode = jest.fn(takeThree);
    const { channel, feed } = endingChannel({ decode });
    feed('', 'abc', '');
    channel.finish();
    expect(decode).toHaveBeenCalledTimes(1);
  });

  test('channelInactive still fires if decodeLast throws', () => {
    const { channel, seen, feed } = endingChannel({ decodeLast: () => JSON.parse('{') });
    feed('ab');
    channel.finish();
    expect(seen).toEqual([FAILED, 'inactive']);
  });

  test('a close from a later handler lets the frames of that read go first', () => {
    const closer = afterFirstMessage((ctx) => ctx.channel.close());
    const { channel, feed } = recordingChannel([new Triples(), closer]);
    expect(feed('abcdefg')).toEqual(['abc', 'def']);
    expect(channel.pipeline.names).toEqual([]);
  });
});

describe('a faulty decode', () => {
  test.each([
    [/without consuming/, (_ctx, _input, out) => out.push(pooled('x'))],
    [/released its input/, (_ctx, input) => void input.release()],
    [/not retained/, (_ctx, input, out) => out.push(input.readSlice(1))],
    [/must not be async/, async () => {}],
  ])('is named in one error that matches %s', (pattern, decode) => {
    const { channel, errors, feed } = recordingChannel(new Triples({}, { decode }));
    feed('abc');
    expect(errors.map(({ message }) => message)).toEqual([expect.stringMatching(pattern)]);
    expect(errors[0].message).toContain('Triples');
    channel.finish();
  });

  const refuseBad = (_ctx, input, out) => {
    if (!input.isReadable(3)) return;
    const word = input.readString(3);
    if (word === 'bad') throw new Error('bad word');
    out.push(word);
  };

  test('loses no frame before or after the one it throws on', () => {
    const decoder = () => new Triples({}, { decode: refuseBad });
    expectAtEverySplit(decoder, 'onetwobadsix', ['one', 'two', FAILED, 'six']);
  });

  test('is not called again once a handler has closed over its error', () => {
    const closer = { exceptionCaught: (ctx) => ctx.close() };
    const { feed } = recordingChannel([new Triples({}, { decode: refuseBad }), closer]);
    expect(feed('onebadsix')).toEqual(['one']);
  });

  test('nor while that close waits for an encoder', async () => {
    const neverSent = { write: (_ctx, bytes) => void bytes.release() };
    const { channel, feed } = recordingChannel([
      neverSent,
      new Lz4FrameEncoder({ closeTimeout: 0 }),
      new Triples({}, { decode: refuseBad }),
      { exceptionCaught: (ctx) => void ctx.close() },
    ]);
    expect([feed('onebadsix'), channel.isOpen]).toEqual([['one'], true]);
    await channel.closeFuture;
  });
});

describe('with autoRead off', () => {
  function manualChannel(options, methods) {
    const counter = readCounter();
    const recording = recordingChannel([counter, new Triples(options, methods)]);
    recording.channel.setOption('autoRead', false);
    counter.reads = 0;
    return { counter, ...recording };
  }

  test.each([
    [1, ['a', 'b']],
    [0, ['abc', 'd']],
    [0, ['a', 'bc']],
  ])('it calls read() %i times after the batch %j', (reads, batch) => {
    const { channel, counter } = manualChannel();
    channel.writeInbound(...batch.map(pooled));
    expect(counter.reads).toBe(reads);
    channel.finish();
  });

  test('a paced decoder gives one message for each read(), and then asks for more', () => {
    const { channel, counter, seen, feed } = manualChannel({ paced: true });
    channel.read();
    expect(feed('abcdefg')).toEqual(['abc']);
    channel.read();
    expect([seen, counter.reads]).toEqual([['abc', 'def'], 1]);
    channel.read();
    expect([seen, counter.reads]).toEqual([['abc', 'def'], 2]);
    expect(feed('hi')).toEqual(['abc', 'def', 'ghi']);
  });

  test('a paced decoder whose held input has run out asks again for a part of a message', () => {
    const { channel, counter, feed } = manualChannel({ paced: true });
    feed('abcdef');
    channel.read();
    channel.read();
    counter.reads = 0;
    expect([feed('g'), counter.reads]).toEqual([['abc', 'def'], 1]);
    channel.finish();
  });

  describe.each([false, true])('a decoder that leaves after a preamble (paced: %s)', (paced) => {
    const leavings = {
      removed: (pipeline, decoder) => pipeline.remove(decoder),
      replaced: (pipeline, decoder) => pipeline.replace(decoder, new Triples()),
    };

    test.each([
      ['removed', 'abc', [], 1],
      ['replaced', 'abc', [], 1],
      ['removed', 'abcd', ['d'], 0],
      ['replaced', 'abcd', [], 1],
      ['replaced', 'abcdef', ['def'], 0],
    ])('%s on %j gives %j and calls read() %i times', (how, input, messages, reads) => {
      function decode(ctx, bytes) {
        bytes.skipBytes(3);
        leavings[how](ctx.pipeline, this);
      }
      const { channel, counter, feed } = manualChannel({ paced }, { decode });
      // A later handler, such as TLS, would take that read for the user's.
      const later = readCounter();
      channel.pipeline.addLast(later);
      expect([feed(input), counter.reads, later.reads]).toEqual([messages, reads, 0]);
      channel.finish();
    });
  });

  describe('what a removed decoder holds comes before the answer to a read()', () => {
    const takeOne = (_ctx, input, out) => void out.push(input.readRetainedSlice(1));

    /** The first decoder can answer a read() at once, and the second has `bc` left after `a`. */
    function twoPacedDecoders(...later) {
      const second = new Triples({ paced: true }, { decode: takeOne });
      const recording = recordingChannel([new Triples({ paced: true }), second, ...later]);
      recording.channel.setOption('autoRead', false);
      expect(recording.feed('abcdefghi')).toEqual(['a']);
      return { second, ...recording };
    }

    test('that the handler which removed it makes', () => {
      const { channel, second, seen } = twoPacedDecoders();
      const upgrade = (ctx) => {
        ctx.pipeline.remove(second);
        ctx.read();
      };
      channel.pipeline.addAfter(second, afterFirstMessage(upgrade));
      channel.read();
      expect(seen).toEqual(['a', 'b', 'c', 'def']);
      channel.finish();
    });

    test('that is made while a later handler is half-way through those bytes', () => {
      const { channel, second, seen } = twoPacedDecoders({
        channelRead(ctx, bytes) {
          while (bytes.isReadable()) {
            const byte = bytes.readString(1);
            ctx.fireChannelRead(byte);
            if (byte === 'b') ctx.read();
          }
          bytes.release();
        },
      });
      channel.pipeline.remove(second);
      expect(seen.join('')).toBe('abcdef');
      channel.finish();
    });
  });
});

test('messages that are not buffers pass by', () => {
  const channel = new EmbeddedChannel(new Triples());
  channel.writeInbound(7);
  expect(channel.readInbound()).toBe(7);
});

test('a decoder cannot be sharable', () => {
  const error = thrownBy(() => {
    new EmbeddedChannel(new Triples({}, { sharable: true })).checkException();
  });
  expect(error.message).toMatch(/Triples.*cannot be sharable/);
});

test('an unknown option is named', () => {
  expect(thrownBy(() => new Triples({ cumulater: 'merge' })).option).toBe('cumulater');
});

test("a decoder that looks past its joined input sees zeros, and no other buffer's bytes", () => {
  const pool = PooledByteBufAllocator.DEFAULT;
  const others = Array.from({ length: 8 }, () => pool.buffer(64).writeString('S'.repeat(64)));
  for (const other of others) other.release();
  class Careless extends ByteToMessageDecoder {
    decode(ctx, input, out) {
      if (input.readableBytes < 2) return;
      out.push(input.getString(input.readerIndex, 8));
      input.skipBytes(2);
    }
  }
  const channel = new EmbeddedChannel(new Careless());
  channel.writeInbound(pool.buffer(1).writeString('a'), pool.buffer(1).writeString('b'));
  expect(channel.readInbound()).toBe('ab'.padEnd(8, '\0'));
});
