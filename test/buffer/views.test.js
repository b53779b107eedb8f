const { Unpooled } = require('millrace');

test('isViewOf knows slices and duplicates from neighbours and copies', () => {
  const whole = Unpooled.copiedBuffer('abcdef');
  const [left, right] = [whole.slice(0, 3), whole.slice(3, 3)];
  const views = [left, left.slice(1, 2), left.duplicate(), left.asReadOnly(), left.order('LE')];
  expect(views.map((view) => view.isViewOf(left) && view.isViewOf(whole))).not.toContain(false);
  const others = [right, whole, whole.slice(2, 2), Unpooled.copiedBuffer('abc')];
  expect(others.map((other) => other.isViewOf(left))).not.toContain(true);
  expect(() => left.isViewOf(Buffer.alloc(1))).toThrow('other must be a ByteBuf');
  others.at(-1).release();
  whole.release();
});
