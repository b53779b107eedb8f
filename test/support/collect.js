const { setTimeout: sleep } = require('node:timers/promises');

/**
 * Gives the leak detector its chance to report: collects garbage until a marker, dropped after all
 * that came before, has been finalized three times over. It needs `--expose-gc`.
 */
async function collectLeaks() {
  // Longer than the detector waits before it lets go of raw stack traces.
  await sleep(60);
  let rounds = 0;
  const markers = new FinalizationRegistry(() => rounds++);
  while (rounds < 3) {
    markers.register({}, 0);
    globalThis.gc();
    await sleep(1);
  }
}

module.exports = { collectLeaks };
