const { Unpooled } = require('millrace');
const { kinds, pool } = require('./support/kinds');
const { Model } = require('./support/model');
const { expectOutcomes, runRandomly, seeded } = require('./support/operations');

test.each(kinds)('random operations on a $name buffer match a plain array', (kind) => {
  for (let seed = 0; seed < 12; seed++) {
    const run = runRandomly(kind, seed, 200);
    const model = new Model(run, kind.growth === 'unbounded');
    const expected = run.steps.map(({ operation }) => model.apply(operation));
    expectOutcomes(run, expected, `seed ${seed}`);
  }
});

test('random changes to the components of a composite match a list of strings', () => {
  const random = seeded(1);
  const composite = pool.compositeBuffer();
  const parts = [];
  for (let step = 0; step < 2000; step++) {
    const index = random(2) === 0 ? 0 : random(parts.length + 1);
    const count = random(Math.min(3, parts.length - index) + 1);
    const action = random(8);
    if (action < 4) {
      const text = `<${step}>`.slice(random(8));
      const buffer = random(2) === 0 ? pool.buffer() : Unpooled.buffer();
      composite.insertComponent(index, buffer.writeString(`-${text}`).skipBytes(1));
      parts.splice(index, 0, text);
    } else if (action < 7) {
      composite.removeComponents(index, count);
      parts.splice(index, count);
    } else if (count > 0) {
      composite.consolidate(index, count);
      parts.splice(index, 0, parts.splice(index, count).join(''));
    }
    const components = [...composite];
    expect([composite.toString(), components.join('|'), composite.isDirect]).toEqual([
      parts.join(''),
      parts.join('|'),
      parts.length > 0 && components.every((each) => each.isDirect),
    ]);
  }
  composite.release();
});

test('buffers that come, grow and go in one pool never disturb each other', () => {
  const random = seeded(2);
  const live = [];
  for (let step = 0; step < 3000; step++) {
    const size = random(2 ** random(18));
    if (live.length < 200) live.push({ buffer: pool.buffer(size), byte: step & 255 });
    const [entry] = live.splice(random(live.length), 1);
    const { buffer, byte } = entry;
    expect(buffer.toBuffer().equals(Buffer.alloc(buffer.readableBytes, byte))).toBe(true);
    if (random(3) === 0) {
      buffer.release();
    } else {
      buffer.writeBytes(Buffer.alloc(size, byte));
      live.push(entry);
    }
  }
  for (const { buffer } of live) buffer.release();
});
