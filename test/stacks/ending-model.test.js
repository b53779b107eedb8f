// Random programs that end in random ways. Every reply arrives whole, or else the peer sees a reset
// and the loss is counted. MILLRACE_FUZZ_SECONDS runs seeds for that long, from MILLRACE_FUZZ_SEED on.
// MILLRACE_FUZZ_SEED alone repeats the programs that ran together with that seed.
const millrace = require('millrace');
const { makeCertificates } = require('../support/certificates');
const { deferred, nextTurn, sleep } = require('../support/helpers');
const { firstSeed, Random, seconds } = require('../support/mutation');
const { LOOPBACK } = require('../support/streams');
const { isNative } = require('../support/transports');

const GROUP = 16;
const SEEDS = process.env.MILLRACE_FUZZ_SEED ? GROUP : 160;
const HANG = 30_000;

/** One that `mayCut` can lose replies. Each is begun when the request `plan.at` is served. */
const ENDINGS = {
  'the peer half-closes': {},
  'context.close()': { begin: ({ context }) => context.close() },
  'channel.end()': { begin: ({ context }) => context.channel.end() },
  'the server closes': { begin: ({ server }) => server.close({ timeout: HANG }) },
  'the server runs out of time': {
    mayCut: true,
    begin: ({ server, plan }) => server.close({ timeout: plan.timeout }),
  },
  'the peer stops reading': { mayCut: true, begin: ({ context }) => context.channel.end() },
  'a body fails': { mayCut: true },
  'the peer resets': { mayCut: true, begin: ({ peer }) => peer.then((channel) => channel.reset()) },
};

/** Letters in no order that a compressor would find soon. */
const TEXT = (() => {
  const random = new Random(1);
  return Buffer.from(Array.from({ length: 2 ** 20 }, () => 97 + random.below(26)));
})();

function planOf(seed) {
  const random = new Random(seed);
  // Seeds that are neighbours start alike.
  for (let i = 0; i < 4; i++) random.below(2);
  const [count, longest] = random.pick([
    [1, 100],
    [20, 100],
    [400, 40],
    [8, 900_000],
  ]);
  const replies = Array.from({ length: 1 + random.below(count) }, () => ({
    bytes: TEXT.subarray(random.below(100_000)).subarray(0, 1 + random.below(longest)),
    pace: random.pick(['sync', 'job', 'job', 'turn', count < 100 ? 'timer' : 'job']),
    isBody: random.below(count < 100 ? 4 : 40) === 0,
  }));
  const choices = {
    seed,
    ending: random.pick(Object.keys(ENDINGS)),
    at: random.below(replies.length),
    timeout: random.below(30),
    tls: random.pick([undefined, undefined, isNative ? 'native' : 'node', 'node']),
    compression: random.pick([undefined, undefined, 'Lz4Frame', 'SnappyFrame', 'Zlib']),
    delay: random.pick([undefined, undefined, 'async', 'timer']),
    concurrency: random.pick([1, 3, 1024]),
    allowHalfOpen: random.below(2) === 0,
    readsSlowly: random.below(3) === 0,
    sendsHeartbeats: random.below(3) === 0,
    splitsRequests: random.below(3) === 0,
  };
  return { ...choices, choices, replies };
}

let certificates;
beforeAll(async () => (certificates = await makeCertificates()));
afterEach(() => jest.restoreAllMocks());

function layersOf({ tls, compression }, isServer) {
  const identity = isServer ? { isServer, ...certificates.server } : { ca: certificates.ca };
  return [
    ...(tls ? [new millrace.TlsHandler({ ...identity, engine: tls, handshakeTimeout: 0 })] : []),
    ...(compression
      ? ['Decoder', 'Encoder'].map((role) => new millrace[compression + role]())
      : []),
  ];
}

/** Passes each write on a moment later, in order. */
function delayer(kind) {
  let last = Promise.resolve();
  const write = (ctx, message, promise) => {
    const due = sleep(2);
    last = last.then(() => due).then(() => void ctx.writeAndFlush(message, promise));
    return kind === 'async' ? last : undefined;
  };
  return { write };
}

async function* bodyOf(bytes, fails) {
  const half = Math.ceil(bytes.length / 2);
  yield bytes.subarray(0, half);
  await nextTurn();
  if (fails) throw new Error('On purpose');
  yield bytes.subarray(half);
}

/** Resolves to the server. `run.served` counts the requests that are owed a reply. */
async function startServer(plan, run) {
  const serve = (line, context) => {
    if (line === 'ping') return undefined;
    const index = run.served++;
    const { bytes, pace, isBody } = plan.replies[index];
    const fails = plan.ending === 'a body fails' && index === plan.at;
    if (index === plan.at) ENDINGS[plan.ending].begin?.({ ...run, plan, context });
    const reply = () => (isBody || fails ? bodyOf(bytes, fails) : bytes);
    if (pace === 'sync') return reply();
    return (pace === 'job' ? Promise.resolve() : pace === 'turn' ? nextTurn() : sleep(3)).then(
      reply,
    );
  };
  const onError = (error) => void (error.message === 'On purpose' || run.errors.push(error));
  const initializer = (channel) => {
    run.closed.resolve(channel.closeFuture.then());
    channel.pipeline.addLast(...layersOf(plan, true), ...(plan.delay ? [delayer(plan.delay)] : []));
    channel
      .chain()
      .add(new millrace.LineBasedFrameDecoder())
      .add(new millrace.StringDecoder())
      .add(new millrace.ChunkedWriteHandler())
      .respond(serve, { concurrency: plan.concurrency, onError });
  };
  const drainTimeout = plan.ending === 'the peer stops reading' ? 150 : HANG;
  const childOptions = { allowHalfOpen: plan.allowHalfOpen, drainTimeout };
  return (run.server = await millrace.bindTcp({ ...LOOPBACK, initializer, childOptions }));
}

/** Resolves to the bytes that the peer has got, and to whether its connection has failed. */
async function runPeer(plan, run) {
  const chunks = [];
  const socketWatcher = {
    channelRead(ctx, bytes) {
      ctx.fireChannelRead(bytes);
      // A write that fails would give the rest of the input only a moment.
      const stops = plan.ending === 'the peer stops reading' && run.served > plan.at;
      if (!stops && !plan.readsSlowly) return;
      ctx.pauseReading();
      (stops ? run.closed : sleep(3)).then(() => ctx.resumeReading());
    },
  };
  const reader = {
    channelRead: (ctx, bytes) => void (chunks.push(bytes.toBuffer()), bytes.release()),
    exceptionCaught() {},
  };
  const initializer = ({ pipeline }) =>
    pipeline.addLast(socketWatcher, ...layersOf(plan, false), reader);
  const channel = await new millrace.Bootstrap({ initializer }).connect(run.server.address);
  run.peer.resolve(channel);
  const requests = 'get\n'.repeat(plan.replies.length);
  const cut = plan.splitsRequests ? 4 * plan.at + 6 : 0;
  // A write fails if the server has ended the connection meanwhile.
  const send = (text) => channel.writeAndFlush(text).addListener(() => {});
  send(requests.slice(0, cut));
  if (plan.splitsRequests) await sleep(10);
  send(requests.slice(cut));
  if (plan.ending === 'the peer half-closes') channel.shutdownOutput().addListener(() => {});
  for (; plan.sendsHeartbeats && !channel.isOutputShutdown; await sleep(5)) send('ping\n');
  await channel.closeFuture;
  await channel[Symbol.asyncDispose]();
  const isReset = /^(ECONNRESET|EPIPE)$/.test(channel.closedError.cause?.code);
  return { received: Buffer.concat(chunks), isReset };
}

/** How a program falls short, in words. */
async function faultsOf(plan) {
  const run = { served: 0, errors: [], closed: deferred(), peer: deferred() };
  const server = await startServer(plan, run);
  const outcome = deferred();
  const timer = setTimeout(() => outcome.resolve([]), HANG);
  Promise.all([runPeer(plan, run), run.closed]).then(outcome.resolve, outcome.reject);
  const [peer] = await outcome;
  clearTimeout(timer);
  (await run.peer).abort();
  await server.close({ timeout: 1000 });
  if (peer === undefined) return ['it hung'];

  const [{ cutConnections }] = await server.stats();
  const { ending, replies } = plan;
  const count = { 'the peer half-closes': replies.length, 'context.close()': plan.at + 1 }[ending];
  const owed = Buffer.concat(replies.slice(0, count ?? run.served).map(({ bytes }) => bytes));
  const { received, isReset } = peer;
  const isWhole = received.length === owed.length;
  const isAnnounced = ending === 'the peer resets' || cutConnections === 1;
  // A socket of Node's can take a reset behind data for a plain end.
  const hasNoticed = ending === 'the peer resets' || isReset || !isNative;
  const got = `${received.length} of ${owed.length} bytes`;
  return [
    !received.equals(owed.subarray(0, received.length)) && 'the peer got bytes that were not sent',
    !ENDINGS[ending].mayCut && !isWhole && `the peer got ${got}`,
    !ENDINGS[ending].mayCut && (isReset || cutConnections > 0) && 'it was cut off',
    !isWhole && !isAnnounced && `the loss was not counted, with ${got}`,
    !isWhole && !hasNoticed && `the peer saw no reset, with ${got}`,
    ending !== 'the peer resets' && run.errors.length > 0 && `onError had ${run.errors[0].stack}`,
  ].filter(Boolean);
}

test(
  'every reply arrives whole, or the peer sees a reset and the loss is counted',
  async () => {
    const warnings = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const failures = [];
    const check = async (plan) => {
      const faults = await faultsOf(plan);
      if (faults.length > 0)
        failures.push(`${faults.join('; ')}\n  ${JSON.stringify(plan.choices)}`);
    };
    const start = firstSeed - ((firstSeed - 1) % GROUP);
    const deadline = Date.now() + seconds * 1000;
    let count = 0;
    while (failures.length === 0 && (seconds > 0 ? Date.now() < deadline : count < SEEDS)) {
      await Promise.all(Array.from({ length: GROUP }, () => check(planOf(start + count++))));
    }
    expect(failures).toEqual([]);
    const warned = warnings.mock.calls.map(([warning]) => warning);
    expect(warned.filter(({ code }) => !/SERVER_LOSS|PARTIAL_FRAME/.test(code))).toEqual([]);
  },
  (seconds + 180) * 1000,
);
