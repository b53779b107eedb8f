// Each decoder, given damaged input in random pieces, must agree with a plain model of its format.
const {
  DelimiterBasedFrameDecoder,
  LengthFieldBasedFrameDecoder,
  LineBasedFrameDecoder,
  ProtobufVarint32FrameDecoder,
  StringDecoder,
  SyslogFrameDecoder,
} = require('millrace');
const { decodePieces } = require('../../support/decoding');
const { fuzz } = require('../../support/mutation');

const TOO_LONG = { error: 'ERR_MILLRACE_TOO_LONG_FRAME' };
const CORRUPT = { error: 'ERR_MILLRACE_CORRUPTED_FRAME' };
const TRUNCATED = { error: 'ERR_MILLRACE_TRUNCATED_FRAME' };

const commonOptions = (random) => ({
  cumulator: random.pick(['merge', 'composite']),
  failFast: random.pick([true, false]),
});

function lengthFieldModel(bytes, options) {
  const header = options.lengthFieldOffset + options.lengthFieldLength;
  const seen = [];
  for (let at = 0; at + header <= bytes.length;) {
    const field = Buffer.from(bytes.subarray(at + options.lengthFieldOffset, at + header));
    if (options.order === 'LE') field.reverse();
    const length = Number(`0x${field.toString('hex')}`) + options.lengthAdjustment + header;
    if (length > options.maxFrameLength) seen.push(TOO_LONG);
    else if (at + length > bytes.length) break;
    else if (length < Math.max(header, options.initialBytesToStrip)) seen.push(CORRUPT);
    else seen.push(bytes.toString('latin1', at + options.initialBytesToStrip, at + length));
    at += Math.max(length, header);
  }
  return seen;
}

fuzz('length fields', 1500, (random) => {
  const options = {
    ...commonOptions(random),
    maxFrameLength: 16 + random.below(10),
    lengthFieldOffset: random.below(3),
    lengthFieldLength: random.pick([1, 2, 3, 4, 8]),
    lengthAdjustment: random.below(5) - 2,
    initialBytesToStrip: random.below(6),
    order: random.pick(['BE', 'LE']),
  };
  const frames = Array.from({ length: 6 }, (_, index) => {
    const size = 2 + random.below(14);
    const field = Buffer.alloc(options.lengthFieldLength);
    field[options.order === 'LE' ? 0 : field.length - 1] = size - options.lengthAdjustment;
    return [Buffer.alloc(options.lengthFieldOffset), field, Buffer.alloc(size, index)];
  });
  const bytes = random.mutate(Buffer.concat(frames.flat()));
  const seen = decodePieces(new LengthFieldBasedFrameDecoder(options), random.split(bytes));
  expect(seen).toEqual(lengthFieldModel(bytes, options));
});

function expectDelimited(random, delimiters, makeDecoder) {
  const limit = 1 + random.below(8);
  const parts = Array.from({ length: 30 }, () => random.pick([...delimiters, ...'abxxxx\r']));
  const bytes = random.mutate(Buffer.from(parts.join('')));
  const frames = bytes.toString('latin1').split(new RegExp(delimiters.join('|')));
  if (frames.at(-1) === '') frames.pop();
  const decoder = makeDecoder(limit, { ...commonOptions(random), partialFrame: 'emit' });
  expect(decodePieces(decoder, random.split(bytes))).toEqual(
    frames.map((frame) => (frame.length > limit ? TOO_LONG : frame)),
  );
}

fuzz('lines', 700, (random) => {
  const make = (maxLength, rest) => new LineBasedFrameDecoder({ maxLength, ...rest });
  expectDelimited(random, ['\r\n', '\n'], make);
});

fuzz('delimiters that overlap', 700, (random) => {
  const delimiters = [1, 2].map(() => random.pick(['a', 'ab', 'aab', 'ba', 'abab', '\0']));
  const make = (maxFrameLength, rest) =>
    new DelimiterBasedFrameDecoder({ delimiters, maxFrameLength, ...rest });
  expectDelimited(random, delimiters, make);
});

fuzz('text', 700, (random) => {
  const encoding = random.pick(['utf8', 'utf16le']);
  const bytes = random.mutate(Buffer.from('aé€😀'.repeat(3), encoding));
  const seen = decodePieces(new StringDecoder({ encoding }), random.split(bytes));
  expect(seen.join('')).toBe(bytes.toString(encoding));
});

fuzz('lines that may end in CR', 700, (random) => {
  const make = (maxLength, rest) => new LineBasedFrameDecoder({ maxLength, loneCr: true, ...rest });
  expectDelimited(random, ['\r\n', '\n', '\r'], make);
});

function varintModel(bytes, limit) {
  const seen = [];
  for (let at = 0; at < bytes.length;) {
    const field = [...bytes.subarray(at, at + 5)];
    const size = field.findIndex((byte) => byte < 0x80) + 1;
    if (size === 0 && field.length < 5) break;
    const length = field.slice(0, size).reduceRight((sum, byte) => sum * 128 + (byte % 128), 0);
    if (size === 0 || length >= 2 ** 31) {
      seen.push(CORRUPT);
      at += 5;
      continue;
    }
    at += size + length;
    if (length > limit) seen.push(TOO_LONG);
    else if (at <= bytes.length) seen.push(bytes.toString('latin1', at - length, at));
  }
  return seen;
}

fuzz('varints', 700, (random) => {
  const maxFrameLength = 100 + random.below(100);
  const frames = Array.from({ length: 6 }, () => {
    const size = random.pick([0, 1, 5, 127, 128, 150]);
    return [...(size < 128 ? [size] : [size, 1]), ...Buffer.alloc(size, random.below(256))];
  });
  const bytes = random.mutate(Buffer.from(frames.flat()));
  const options = { ...commonOptions(random), maxFrameLength, partialFrame: 'discard' };
  const seen = decodePieces(new ProtobufVarint32FrameDecoder(options), random.split(bytes));
  expect(seen).toEqual(varintModel(bytes, maxFrameLength));
});

function syslogModel(text, limit) {
  const seen = [];
  for (let rest = text; rest !== '';) {
    const count = /^[1-9]\d{0,9} /.exec(rest)?.[0];
    if (count !== undefined) {
      const end = count.length + Number(count);
      if (Number(count) > limit) seen.push(TOO_LONG);
      else seen.push(end > rest.length ? TRUNCATED : rest.slice(count.length, end));
      rest = rest.slice(end);
      continue;
    }
    const [whole, line] = /^([^]*?)(?:\r?\n|$)/.exec(rest);
    if (/^[1-9]\d{0,9}$/.test(rest)) seen.push(TRUNCATED);
    else if (/^\d/.test(line)) seen.push(CORRUPT);
    else if (line !== '') seen.push(line.length > limit ? TOO_LONG : line);
    rest = rest.slice(whole.length);
  }
  return seen;
}

fuzz('syslog', 1000, (random) => {
  const maxFrameLength = 4 + random.below(12);
  const frames = Array.from({ length: 8 }, () => {
    const message = `<13>${'1 a\n2 bcdefg'.slice(0, random.below(12))}`;
    return random.pick([`${message.length} ${message}`, `${message}\n`, `${message}\r\n`]);
  });
  const bytes = random.mutate(Buffer.from(frames.join('')));
  const options = { ...commonOptions(random), maxFrameLength, partialFrame: 'emit' };
  const seen = decodePieces(new SyslogFrameDecoder(options), random.split(bytes));
  expect(seen).toEqual(syslogModel(bytes.toString('latin1'), maxFrameLength));
});
