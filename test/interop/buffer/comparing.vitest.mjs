// Run by vitest, with its globals.
import { createRequire } from 'node:module';
import { stripVTControlCharacters } from 'node:util';

const { assert, expect, test, vi } = globalThis;
const { faultsOf, pooled } = createRequire(import.meta.url)('../../buffer/support/comparisons');

const COMPARISONS = {
  toEqual: (a, b) => expect(a).toEqual(b),
  toStrictEqual: (a, b) => expect(a).toStrictEqual(b),
  toMatchObject: (a, b) => expect({ message: a }).toMatchObject({ message: b }),
  toHaveBeenCalledWith: (a, b) => {
    const listener = vi.fn();
    listener(a);
    expect(listener).toHaveBeenCalledWith(b);
  },
  "chai's deepEqual": (a, b) => assert.deepEqual(a, b),
};

test.each(Object.keys(COMPARISONS))('%s goes by the readable bytes', (name) => {
  expect(faultsOf(COMPARISONS[name], ({ message }) => stripVTControlCharacters(message))).toEqual(
    [],
  );
});

// Only the runner makes a diff, so these two fail for it to be looked at.
test('a diff', () => expect({ content: pooled('abc') }).toEqual({ content: pooled('abd') }));
test('a diff far from the start', () =>
  expect(pooled(`${'-'.repeat(99)}ef`)).toEqual(pooled(`${'-'.repeat(99)}eg`)));
