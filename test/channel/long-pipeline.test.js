// Costs are counted as visits to the links between handlers, so no time is measured.
const { EmbeddedChannel } = require('millrace');
const { thrownBy } = require('../support/helpers');

/** Runs `work` on a pipeline with `count` new handlers, and counts the steps from one to the next. */
function stepsOf(work, count) {
  let steps = 0;
  const handlerAdded = (ctx) => {
    let { next } = ctx;
    Object.defineProperty(ctx, 'next', {
      get: () => (steps++, next),
      set: (to) => {
        next = to;
      },
    });
  };
  const handlers = Array.from({ length: count }, () => ({ handlerAdded }));
  work(new EmbeddedChannel().pipeline, handlers);
  expect(steps).toBeGreaterThan(0);
  return steps;
}

test.each([
  ['adding unnamed handlers', (pipeline, all) => pipeline.addLast(...all)],
  ['adding named handlers', (pipeline, all) => all.forEach((h, i) => pipeline.addLast(`${i}`, h))],
  [
    'adding each after the one before',
    (pipeline, [first, ...rest]) => {
      pipeline.addLast(first);
      rest.reduce((base, each) => (pipeline.addAfter(base, each), each), first);
    },
  ],
  [
    'removing from the end',
    (pipeline, all) => {
      pipeline.addLast(...all);
      while (pipeline.first()) pipeline.remove(pipeline.last());
    },
  ],
  [
    'replacing by name',
    (pipeline, all) => {
      pipeline.addLast(...all);
      for (const name of pipeline.names) pipeline.replace(name, { ...all[0] });
    },
  ],
])('%s costs in proportion to their number', (_, work) => {
  expect(stepsOf(work, 400)).toBeLessThanOrEqual(11 * stepsOf(work, 40));
});

test('a long pipeline finds what a short one would', () => {
  const { pipeline } = new EmbeddedChannel();
  const shared = { sharable: true };
  pipeline.addLast('handler#50', {}).addLast('late', shared);
  for (let i = 0; i < 100; i++) pipeline.addLast({});
  expect(new Set(pipeline.names).size).toBe(102);
  expect(thrownBy(() => pipeline.addLast('handler#70', {})).message).toMatch('already has');

  expect(pipeline.addFirst('early', shared).context(shared).name).toBe('early');
  pipeline.remove(shared);
  expect([pipeline.get('early'), pipeline.context(shared).name]).toEqual([undefined, 'late']);

  const successor = {};
  pipeline.replace('late', 'late', successor);
  expect(pipeline.get(shared)).toBeUndefined();
  expect(pipeline.get('late')).toBe(successor);
});
