// Runs decoders in an EmbeddedChannel, with their input cut up in every way.
const { ByteBuf, EmbeddedChannel, PooledByteBufAllocator, release } = require('millrace');

/** A pooled buffer, so that the leak check sees it. A string is one byte for each character. */
function pooled(bytes = 'x') {
  const source = Buffer.from(bytes, 'latin1');
  return PooledByteBufAllocator.DEFAULT.buffer(source.length).writeBytes(source);
}

/** Releases a message, and returns it: as a string of its bytes, if it is a buffer. */
function consume(message) {
  const value = message instanceof ByteBuf ? message.toString('latin1') : message;
  release(message);
  return value;
}

/** A channel whose last handler notes messages, and errors as `{ error: code }`, in `seen`. */
function recordingChannel(handlers, toValue = consume) {
  const seen = [];
  const errors = [];
  const channel = new EmbeddedChannel(...[handlers].flat(), {
    channelRead: (_ctx, message) => void seen.push(toValue(message)),
    exceptionCaught(_ctx, error) {
      errors.push(error);
      seen.push({ error: error.code, ...(error.field && { field: error.field }) });
    },
  });
  /** Each piece is one read. Reading stops if the channel closes, as on a socket. */
  const feed = (...pieces) => {
    for (const piece of pieces) if (channel.isOpen) channel.writeInbound(pooled(piece));
    return seen;
  };
  return { channel, seen, errors, feed };
}

/** What the handlers make of the pieces and then of the end of the input. */
function decodePieces(handlers, pieces, toValue) {
  const { channel, seen, feed } = recordingChannel(handlers, toValue);
  for (const piece of pieces) feed(piece);
  channel.finish();
  return seen;
}

/** The input whole, byte by byte, and in two at each position. */
function* everySplit(input) {
  const bytes = Buffer.from(input, 'latin1');
  yield [bytes];
  yield Array.from(bytes, (byte) => [byte]);
  for (let at = 1; at < bytes.length; at++) yield [bytes.subarray(0, at), bytes.subarray(at)];
}

/** Expects the same of fresh handlers for every split. `run` may stand in for `decodePieces`. */
function expectAtEverySplit(makeHandlers, input, expected, run = decodePieces) {
  for (const pieces of everySplit(input)) {
    const sizes = pieces.map(({ length }) => length);
    expect({ sizes, seen: run(makeHandlers(), pieces) }).toEqual({ sizes, seen: expected });
  }
}

/** A handler for the front of a pipeline, which counts the calls of `read()` that reach it. */
function readCounter() {
  return {
    reads: 0,
    read(ctx) {
      this.reads++;
      ctx.read();
    },
  };
}

module.exports = {
  consume,
  decodePieces,
  expectAtEverySplit,
  pooled,
  readCounter,
  recordingChannel,
};
