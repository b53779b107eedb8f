// The subject's program, written in each of the ways that users write one.
const millrace = require('millrace');
const { nextTurn } = require('../support/helpers');
const { tlsOptions, Wire } = require('./node-side');

const { ChannelInputShutdownEvent, HAProxyMessage } = millrace;
const CODECS = {
  lz4: 'Lz4Frame',
  snappy: 'SnappyFrame',
  fastlz: 'FastLzFrame',
  lzf: 'Lzf',
  gzip: 'Zlib',
};
const MAX_FRAME = 4 * 1024 * 1024;

/** What the subject does, over an `output` that has `isOpen`, `write`, `end` and `close`. */
class Program {
  #unanswered;

  constructor(plan, side, output) {
    Object.assign(this, { plan, side, output });
    this.#unanswered = Buffer.concat(plan.requests).length;
  }

  greet() {
    for (const message of this.plan.greeting) this.output.write(message);
    if (this.plan.ending === 'the subject half-closes behind its greeting') this.output.end();
  }

  /** Returns a promise, unless the plan is for synchronous code. */
  handle(message) {
    const { pace } = this.plan;
    this.side.take(message);
    if (pace === 'sync') return this.#answer(message);
    return (pace === 'turn' ? nextTurn() : Promise.resolve()).then(() => this.#answer(message));
  }

  /** Is called when the input has ended, and all of it has been handled. */
  finish() {
    this.side.hasEnded = true;
    if (this.plan.options.allowHalfOpen && this.output.isOpen()) this.output.end();
  }

  #answer(message) {
    const { output, plan } = this;
    if (plan.ending === 'the subject closes at its first input') return void output.close();
    if (!plan.echoes || !output.isOpen()) return undefined;
    const sent = output.write(message);
    if ((this.#unanswered -= message.length) === 0) {
      if (plan.ending === 'the subject half-closes behind its last reply') output.end();
      if (plan.ending === 'the subject closes when its last reply is sent') sent.then(output.close);
    }
    return plan.awaitsWrites ? sent : undefined;
  }
}

/** On a socket of Node's or a Duplex of ours. Resolves when the program has nothing left to do. */
function runOnStream(stream, wire, plan, side) {
  const program = new Program(plan, side, {
    isOpen: () => stream.writable,
    write: (message) => new Promise((resolve) => stream.write(wire.encode([message]), resolve)),
    end: () => stream.end(wire.trailer()),
    close: () => void stream.destroy(),
  });
  let busy;
  stream.on('data', (chunk) => {
    const calls = wire.decode(chunk).map((message) => program.handle(message));
    if (!calls.some(Boolean)) return;
    if (plan.pace === 'turn' || plan.awaitsWrites) stream.pause();
    busy = Promise.all(calls).then(() => stream.resume());
  });
  stream.on('end', () => Promise.resolve(busy).then(() => program.finish()));
  // Ahead of the end that the stream makes itself.
  if (!plan.options.allowHalfOpen) {
    stream.prependListener('end', () => stream.writable && stream.write(wire.trailer()));
  }
  program.greet();
  return new Promise((resolve) => stream.on('close', () => resolve(busy)));
}

function programOn(channel, plan, side, mayFlush = () => true) {
  const settled = (future) =>
    new Promise((resolve) =>
      future.addListener(({ cause }) => {
        if (cause) side.errors.push(cause);
        resolve();
      }),
    );
  return new Program(plan, side, {
    isOpen: () => !channel.isOutputShutdown,
    write(message) {
      const sent = settled(mayFlush() ? channel.writeAndFlush(message) : channel.write(message));
      side.awaited.push(sent);
      return sent;
    },
    end: () => side.awaited.push(settled(channel.shutdownOutput())),
    close: () => void side.awaited.push(settled(channel.close())),
  });
}

function bytesOf(message) {
  const bytes = message.toBuffer();
  message.release();
  return bytes;
}

function runHandlers(channel, plan, side) {
  const isSync = plan.pace === 'sync' && !plan.awaitsWrites;
  let isInBatch = false;
  const program = programOn(channel, plan, side, () => !isInBatch);
  const ask = () => plan.options.autoRead || channel.read();
  const calls = [];
  channel.pipeline.addLast({
    channelActive() {
      program.greet();
      ask();
    },
    channelRead(ctx, message) {
      isInBatch = isSync && plan.flushesPerBatch;
      const call = program.handle(bytesOf(message))?.then(ask);
      calls.push(call);
      if (call === undefined && !isInBatch) ask();
      return call;
    },
    channelReadComplete(ctx) {
      if (!isInBatch) return;
      isInBatch = false;
      ctx.flush();
      ask();
    },
    userEventTriggered(ctx, event) {
      if (event instanceof ChannelInputShutdownEvent)
        Promise.all(calls).then(() => program.finish());
    },
    exceptionCaught(ctx, error) {
      side.errors.push(error);
      ctx.close();
    },
  });
  return channel.closeFuture.then(() => Promise.all(calls));
}

async function runLoop(channel, plan, side) {
  const program = programOn(channel, plan, side);
  channel.pipeline.addLast({
    channelActive(ctx) {
      program.greet();
      ctx.fireChannelActive();
    },
  });
  try {
    for await (const message of channel) {
      const call = program.handle(bytesOf(message));
      if (call) await call;
    }
    program.finish();
  } catch (error) {
    side.errors.push(error);
  }
}

function runDuplex(channel, plan, side) {
  const stream = millrace.toDuplex(channel).on('error', (error) => side.errors.push(error));
  return runOnStream(stream, new Wire(), plan, side);
}

function proxyHandlers(isServer) {
  if (isServer) {
    const takeHeader = {
      channelRead(ctx, message) {
        if (!(message instanceof HAProxyMessage)) return void ctx.fireChannelRead(message);
        message.release();
        ctx.read();
      },
    };
    return [new millrace.HAProxyMessageDecoder({ timeout: 0 }), takeHeader];
  }
  const sendHeader = {
    handlerAdded(ctx) {
      const source = { sourceAddress: '192.0.2.1', sourcePort: 40_000 };
      const destination = { destinationAddress: '198.51.100.2', destinationPort: 443 };
      const header = { protocolVersion: 1, proxiedProtocol: 'TCP4', ...source, ...destination };
      ctx.writeAndFlush(new HAProxyMessage(header)).addListener(() => {});
    },
  };
  return [new millrace.HAProxyMessageEncoder(), sendHeader];
}

const FRAMINGS = {
  lines: () => [
    new millrace.LineBasedFrameDecoder({ maxLength: MAX_FRAME }),
    {
      write(ctx, message, promise) {
        ctx.write(message).addListener(() => {});
        ctx.write('\n', promise);
      },
    },
  ],
  lengths: () => [
    new millrace.LengthFieldBasedFrameDecoder({
      maxFrameLength: MAX_FRAME,
      lengthFieldLength: 4,
      initialBytesToStrip: 4,
    }),
    new millrace.LengthFieldPrepender({ lengthFieldLength: 4 }),
  ],
};

const PROGRAMS = { handlers: runHandlers, 'for await': runLoop, duplex: runDuplex };

/** Gives a new channel the plan's stack and program. Resolves when both are done. */
async function runOnChannel(channel, plan, certificates, side) {
  const { pipeline } = channel;
  const isServer = plan.role === 'server';
  // Under load the default limits could cut an exchange that is only slow.
  const closeTimeout = 60_000;
  if (plan.proxy) pipeline.addLast(...proxyHandlers(isServer));
  if (plan.tls) {
    const options = { ...tlsOptions(plan, isServer, certificates), engine: plan.engine };
    pipeline.addLast(new millrace.TlsHandler({ ...options, isServer, closeTimeout }));
  }
  if (plan.compression) {
    const codec = CODECS[plan.compression];
    pipeline.addLast(
      new millrace[`${codec}Decoder`](),
      new millrace[`${codec}Encoder`]({ closeTimeout }),
    );
  }
  if (plan.framing) pipeline.addLast(...FRAMINGS[plan.framing]());
  await PROGRAMS[plan.program](channel, plan, side);
  await channel.closeFuture;
  await Promise.all(side.awaited);
}

module.exports = { runOnChannel, runOnStream };
