// Random stacks, ended in random ways, beside the same exchange on node:net and node:tls.
// MILLRACE_FUZZ_SECONDS runs seeds for that long, from MILLRACE_FUZZ_SEED on. MILLRACE_FUZZ_SEED
// alone repeats the few exchanges that ran together with that seed.
const { once } = require('node:events');
const net = require('node:net');
const { Bootstrap, ServerBootstrap } = require('millrace');
const { makeCertificates } = require('../support/certificates');
const { deferred } = require('../support/helpers');
const { firstSeed, seconds } = require('../support/mutation');
const { HOST } = require('../support/stream-peers');
const { runPeer, stackOn } = require('./node-side');
const { dependable, planOf } = require('./plan');
const { runOnChannel, runOnStream } = require('./programs');

/** Exchanges run in groups, so that their reads and flushes share wake-ups. */
const GROUP = 8;
const SEEDS = process.env.MILLRACE_FUZZ_SEED ? GROUP : 240;
const HANG = 30_000;
/** The errors that tell of a connection or a stream that was cut short. */
const OF_A_CUT =
  /^(ECONNRESET|EPIPE|ENOTCONN|ECANCELED|CUT_SHORT|ERR_MILLRACE_(DECOMPRESSION|CLOSED_CHANNEL))$/;

/** What one end of a connection has seen. */
class Side {
  messages = [];
  length = 0;
  errors = [];
  /** Whether the input has ended in good order. */
  hasEnded = false;
  /** Operations that must all settle. */
  awaited = [];
  /** For an end that is Node's: its connection has closed, and how to make it. */
  closed = deferred();
  destroy = () => {};

  take(message) {
    this.messages.push(message);
    this.length += message.length;
  }
}

let certificates;
beforeAll(async () => {
  certificates = await makeCertificates();
});
afterEach(() => jest.restoreAllMocks());

/** An end's `listen` resolves to `{ port, done }`, and its `connect` when it is done. */
function nodeEnd(plan, side, allowHalfOpen, run) {
  const serve = async (raw, isServer) => {
    let running;
    side.destroy = () => raw.destroy();
    await stackOn(raw, isServer, plan, certificates, side, (socket, wire) => {
      running = run(raw, socket, wire);
    });
    side.closed.resolve();
    await running;
  };
  return {
    async listen() {
      const done = deferred();
      const server = net.createServer({ allowHalfOpen }, (raw) => {
        server.close();
        done.resolve(serve(raw, true));
      });
      await once(server.listen(0, HOST), 'listening');
      return { port: server.address().port, done };
    },
    connect(port) {
      const raw = net.connect({ host: HOST, port, allowHalfOpen });
      return once(raw, 'connect').then(
        () => serve(raw, false),
        (error) => side.errors.push(error),
      );
    },
  };
}

const nodeSubject = (plan, side) =>
  nodeEnd(plan, side, plan.options.allowHalfOpen, (raw, socket, wire) =>
    runOnStream(socket, wire, plan, side),
  );

function ourSubject(plan, side) {
  const done = deferred();
  const initializer = (channel) => {
    channel.parent?.close();
    done.resolve(runOnChannel(channel, plan, certificates, side));
  };
  return {
    async listen() {
      const bootstrap = new ServerBootstrap({ childOptions: plan.options, initializer });
      const listener = await bootstrap.bind({ host: HOST, port: 0 });
      return { port: listener.localAddress.port, done };
    },
    async connect(port) {
      await new Bootstrap({ options: plan.options, initializer })
        .connect({ host: HOST, port })
        .catch((error) => side.errors.push(error));
      await done;
    },
  };
}

async function exchange(plan, makeSubject) {
  const [subject, peer] = [new Side(), new Side()];
  const ends = [
    makeSubject(plan, subject),
    nodeEnd(plan, peer, true, (raw, socket, wire) => runPeer(raw, socket, wire, plan, peer)),
  ];
  const [server, client] = plan.role === 'server' ? ends : ends.reverse();
  const { port, done } = await server.listen();
  // A TLS 1.3 server of Node's stays open for good if a reset meets its session tickets.
  if (plan.abrupt) peer.closed.then(() => setTimeout(() => subject.destroy(), 100));
  const outcome = deferred();
  const timer = setTimeout(() => outcome.resolve('hung'), HANG);
  Promise.all([done, client.connect(port)]).then(outcome.resolve, outcome.reject);
  const hasHung = (await outcome) === 'hung';
  clearTimeout(timer);
  peer.destroy();
  subject.destroy();
  return { subject, peer, hasHung };
}

/** How an exchange falls short of the plan, in words. */
function faultsOf(plan, outcome) {
  const owed = dependable(plan);
  const requests = Buffer.concat(plan.requests);
  const sent = { subject: requests, peer: Buffer.concat([...plan.greeting, requests]) };
  const faults = outcome.hasHung ? ['it hung'] : [];
  for (const name of ['subject', 'peer']) {
    const { messages, length, errors } = outcome[name];
    const isSound = Buffer.concat(messages).equals(sent[name].subarray(0, length));
    if (!isSound) faults.push(`the ${name} got bytes that were not sent`);
    if (!plan.abrupt && name === 'peer' && !outcome.peer.hasEnded)
      faults.push('the peer saw no end');
    if (length < owed[name].length) {
      faults.push(`the ${name} got ${length} of ${owed[name].length} bytes`);
    }
    const spurious = errors.filter(
      ({ code }) => !plan.abrupt || (name === 'subject' && !OF_A_CUT.test(code)),
    );
    faults.push(
      ...new Set(spurious.map((error) => `the ${name} had ${error.code}: ${error.message}`)),
    );
  }
  return faults;
}

test(
  'whatever Node delivers, a random stack delivers, without an error or a hang',
  async () => {
    const warnings = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
    const failures = [];
    const missedByNode = [];
    const compare = async (plan) => {
      const outcomes = await Promise.all([exchange(plan, nodeSubject), exchange(plan, ourSubject)]);
      const [nodes, ours] = outcomes.map((outcome) => faultsOf(plan, outcome));
      const tell = (faults) => `${faults.join('; ')}\n  ${JSON.stringify(plan.choices)}`;
      if (nodes.length > 0) missedByNode.push(tell(nodes));
      if (ours.length > 0) failures.push(tell(ours));
    };

    const start = firstSeed - ((firstSeed - 1) % GROUP);
    const deadline = Date.now() + seconds * 1000;
    let count = 0;
    while (failures.length === 0 && (seconds > 0 ? Date.now() < deadline : count < SEEDS)) {
      await Promise.all(Array.from({ length: GROUP }, () => compare(planOf(start + count++))));
    }
    expect(failures).toEqual([]);
    // What `dependable` holds us to must be what Node does. Under load Node may miss it rarely.
    expect(missedByNode.length > 1 + count / 100 ? missedByNode : []).toEqual([]);
    const warned = warnings.mock.calls.map(([warning]) => warning);
    const isOfACut = ({ code, cause }) =>
      code === 'MILLRACE_PARTIAL_FRAME' || cause?.code === 'ERR_MILLRACE_DECOMPRESSION';
    expect(warned.filter((warning) => !isOfACut(warning))).toEqual([]);
  },
  (seconds + 180) * 1000,
);
