// What a seed stands for: a stack, a program on top of it, its traffic, and how the exchange ends.
const { Random } = require('../support/mutation');

/**
 * The subject is the side under test. It sends a greeting and then echoes, unless it is `silent`.
 * An ending that is `abrupt` may show as an error, and one that `cuts` promises no delivery.
 */
const ENDINGS = {
  'the peer half-closes behind its requests': {},
  'the peer half-closes when it has every reply': {},
  'the peer closes when it has every reply': { abrupt: true },
  'the peer closes behind its requests': { abrupt: true, silent: true },
  'the peer resets behind its requests': { abrupt: true, silent: true },
  'the peer resets at its first input': { abrupt: true, cuts: true },
  'the peer closes at its first input': { abrupt: true, cuts: true },
  'the subject half-closes behind its greeting': { echoes: false },
  'the subject half-closes behind its last reply': {},
  'the subject closes when its last reply is sent': {},
  'the subject closes at its first input': { abrupt: true, cuts: true },
};

/** Letters only, so that any framing can carry them, and in no order that repeats soon. */
const TEXT = (() => {
  const random = new Random(1);
  const words = Array.from({ length: 500 }, (_, i) => i.toString(36).repeat(1 + (i % 5)));
  return Buffer.from(Array.from({ length: 200_000 }, () => random.pick(words)).join(''));
})();

function messages(random, count, longest) {
  return Array.from({ length: count }, () => {
    const length = 1 + random.below(longest);
    const start = random.below(TEXT.length - length);
    return TEXT.subarray(start, start + length);
  });
}

function planOf(seed) {
  const random = new Random(seed);
  // Seeds that are neighbours start alike.
  for (let i = 0; i < 4; i++) random.below(2);
  const coin = () => random.below(2) === 0;
  const ending = random.pick([...Object.keys(ENDINGS), Object.keys(ENDINGS)[0]]);
  const { abrupt = false, cuts = false, silent = false, echoes = !silent } = ENDINGS[ending];
  const choices = {
    seed,
    ending,
    role: random.pick(['server', 'client']),
    proxy: random.below(4) === 0,
    tls: random.pick([undefined, undefined, 'TLSv1.2', 'TLSv1.3', 'TLSv1.3']),
    engine: random.pick([undefined, 'node']),
    compression: random.pick([...Array(5), 'lz4', 'snappy', 'fastlz', 'lzf', 'gzip']),
    framing: random.pick([undefined, 'lines', 'lengths']),
    program: random.pick(['handlers', 'handlers', 'for await', 'duplex']),
    pace: random.pick(['sync', 'sync', 'microtask', 'turn']),
    awaitsWrites: random.below(5) === 0,
    flushesPerBatch: coin(),
    peerReadsLate: random.below(3) === 0,
    peerWritesOnce: coin(),
    options: {
      autoRead: coin(),
      allowHalfOpen: coin(),
      maxConcurrency: random.pick([1, 3, 1024]),
      joinFlushes: random.below(5) > 0,
      sendBufferSize: random.pick([64 * 1024, 1024 * 1024]),
    },
  };
  // A peer's kernel drops what it has not sent by the time of a reset.
  const shapes = [
    [1, 100],
    [20, 100],
    ...(silent
      ? []
      : [
          [300, 40],
          [5, 70_000],
        ]),
  ];
  const [count, longest] = random.pick(shapes);
  return {
    choices,
    ...choices,
    abrupt,
    cuts,
    echoes,
    requests: messages(random, 1 + random.below(count), longest),
    greeting: silent
      ? []
      : messages(random, random.pick([0, 1, 1, 3]), random.pick([50, 50, 400_000])),
  };
}

/** What Node gives the subject and the peer however the timing falls, so that we owe it too. */
function dependable(plan) {
  const nothing = Buffer.alloc(0);
  const requests = Buffer.concat(plan.requests);
  const greeting = Buffer.concat(plan.greeting);
  if (plan.cuts) return { subject: nothing, peer: nothing };
  // An error destroys a socket with all that it has buffered.
  if (plan.abrupt && !plan.echoes) {
    const mayFailToConnect = plan.role === 'client' && !plan.tls && plan.ending.includes('resets');
    const isInTime = plan.pace === 'sync' && !mayFailToConnect;
    return { subject: isInTime ? requests : nothing, peer: nothing };
  }
  // Without allowHalfOpen a socket ends its output a moment after its last input.
  const isTooLate =
    plan.ending === 'the peer half-closes behind its requests' &&
    !plan.options.allowHalfOpen &&
    (plan.pace === 'turn' || plan.awaitsWrites);
  const replies = plan.echoes && !isTooLate ? requests : nothing;
  return { subject: requests, peer: Buffer.concat([greeting, replies]) };
}

module.exports = { dependable, planOf };
