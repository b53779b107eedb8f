// Seeded mixes of slow, failing and silent calls, with each way that a connection can end.
const fc = require('fast-check');
const { nextTurn, sleep, until } = require('../support/helpers');
const { client, frames, LAYERS, serve } = require('./support');

const WAITS = { now: undefined, job: async () => {}, turn: nextTurn, timer: () => sleep(1) };

const scenario = fc.record({
  requests: fc.array(
    fc.tuple(
      fc.constantFrom(...Object.keys(WAITS)),
      fc.constantFrom('echo', 'none', 'throw', 'long'),
    ),
    { minLength: 1, maxLength: 40, size: 'max' },
  ),
  concurrency: fc.constantFrom(1, 3, 1024),
  ordered: fc.boolean(),
  ending: fc.constantFrom('half-close', 'server', 'client abort', 'server abort'),
});

test.each(LAYERS.filter(({ isUnix }) => !isUnix))(
  'over $name, no mix of calls loses a reply or leaks',
  async (layer) => {
    const check = async ({ requests, concurrency, ordered, ending }) => {
      let [started, running, mostRunning] = [0, 0, 0];
      const serveOne = (frame, { channel }) => {
        const [wait, outcome] = requests[parseInt(frame.toString())];
        const finish = () => {
          running--;
          if (outcome === 'throw') throw new Error(frame.toString());
          if (outcome === 'long')
            return channel.alloc.buffer().writeString(frame.toString().padEnd(40_000));
          return outcome === 'echo' ? frame : undefined;
        };
        started++;
        mostRunning = Math.max(mostRunning, ++running);
        return WAITS[wait] ? WAITS[wait]().then(finish) : finish();
      };
      const onError = async (error, context, frame) => frame;
      const served = await serve(layer, (chain) =>
        frames(chain)
          .map({ encode: (bytes) => `${bytes.toString()}\n` })
          .respond(serveOne, { concurrency, ordered, onError }),
      );
      // An abort may cut a long reply short.
      const framing = ending.endsWith('abort') ? { partialFrame: 'discard' } : undefined;
      const { channel, send, ended } = await client(served, undefined, framing);
      send(...requests.keys());
      await until(() => started > 0);
      if (ending.endsWith('abort')) {
        (ending === 'client abort' ? channel : served.channels[0]).abort();
      } else {
        void (ending === 'server' ? served.server.close() : channel.shutdownOutput());
        const got = (await ended).map(Number);
        const expected = [...requests.keys()].filter((i) => requests[i][1] !== 'none');
        expect(ordered ? got : got.sort((a, b) => a - b)).toEqual(expected);
      }
      await served.channels[0].closeFuture;
      await served.server.close();
      expect(mostRunning).toBeLessThanOrEqual(concurrency);
    };
    await fc.assert(fc.asyncProperty(scenario, check), {
      seed: 1,
      numRuns: 25,
      endOnFailure: true,
    });
  },
);
