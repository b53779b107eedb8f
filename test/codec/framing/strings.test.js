const {
  EmbeddedChannel,
  LineBasedFrameDecoder,
  StringDecoder,
  StringEncoder,
} = require('millrace');
const {
  consume,
  decodePieces,
  expectAtEverySplit,
  recordingChannel,
} = require('../../support/decoding');
const { thrownBy } = require('../../support/helpers');

const TEXT = 'aé€😀z';

describe('StringDecoder', () => {
  test.each([
    ['utf8', Buffer.from(TEXT)],
    ['utf8', Buffer.from('61e282f09f9880c3ffe0808080f09f', 'hex')],
    ['utf16le', Buffer.from(TEXT, 'utf16le')],
    ['base64', Buffer.from(TEXT)],
    ['latin1', Buffer.from(TEXT)],
  ])('reads a stream of %s as Node reads it whole, at every split', (encoding, bytes) => {
    const joined = (decoder, pieces) => decodePieces(decoder, pieces).join('');
    const decoder = () => new StringDecoder({ encoding });
    expectAtEverySplit(decoder, bytes, bytes.toString(encoding), joined);
  });

  test('reads lines whose characters and CRLF are split', () => {
    const handlers = () => [new LineBasedFrameDecoder(), new StringDecoder()];
    expectAtEverySplit(handlers, Buffer.from(`${TEXT}\r\n\n€\n`), [TEXT, '', '€']);
  });

  test('carries nothing from one frame into the next', () => {
    const expected = ['a\ufffd', '\ufffdb'];
    const handlers = [new LineBasedFrameDecoder(), new StringDecoder()];
    expect(decodePieces(handlers, ['a\xc3\n\xa9b\n'])).toEqual(expected);
    expect(decodePieces(new StringDecoder({ framed: true }), ['a\xc3', '\xa9b'])).toEqual(expected);
  });

  test('keeps the channels that share it apart', () => {
    const decoder = new StringDecoder();
    const [one, other] = [recordingChannel(decoder), recordingChannel(decoder)];
    one.feed('\xc3');
    expect(other.feed('b')).toEqual(['b']);
    expect(one.feed('\xa9')).toEqual(['é']);
  });

  test('hands over the start of a character when it is removed', () => {
    const { channel, seen, feed } = recordingChannel(new StringDecoder());
    feed('a\xe2\x82');
    channel.pipeline.remove(StringDecoder);
    expect(seen).toEqual(['a', '\xe2\x82']);
  });
});

describe('StringDecoder, on text as people save it,', () => {
  const CORRUPTED = { error: 'ERR_MILLRACE_CORRUPTED_FRAME' };
  const MARKED = `\ufeff${TEXT}\ufeff`;
  const utf16be = (text) => Buffer.from(text, 'utf16le').swap16();
  const hex = (digits) => Buffer.from(digits, 'hex');
  const joined = (decoder, pieces) => decodePieces(decoder, pieces).join('');

  test.each([
    [undefined, Buffer.from(MARKED)],
    ['utf16le', Buffer.from(MARKED, 'utf16le')],
    ['utf-16be', utf16be(MARKED)],
    ['utf-16', Buffer.from(MARKED, 'utf16le')],
    ['UTF-16', utf16be(MARKED)],
  ])('drops only the first byte-order mark of %s', (encoding, bytes) => {
    for (const fatal of [false, true]) {
      const decoder = () => new StringDecoder({ encoding, fatal });
      expectAtEverySplit(decoder, bytes, MARKED.slice(1), joined);
    }
  });

  test('drops the mark from the first line of each channel, and from no other', () => {
    const shared = new StringDecoder();
    const handlers = () => [new LineBasedFrameDecoder(), shared];
    expectAtEverySplit(handlers, Buffer.from('\ufeffa\r\n\ufeffb\r\n'), ['a', '\ufeffb']);
    expectAtEverySplit(handlers, Buffer.from('\ufeff\na\n'), ['', 'a']);
  });

  test('makes no empty message of a mark on a bare stream', () => {
    expect(decodePieces(new StringDecoder(), ['\xef\xbb\xbf', 'a'])).toEqual(['a']);
  });

  test('keeps the mark with ignoreBOM, and in an encoding that spells out bytes', () => {
    const bytes = Buffer.from(MARKED);
    expectAtEverySplit(() => new StringDecoder({ ignoreBOM: true }), bytes, MARKED, joined);
    expect(joined(new StringDecoder({ encoding: 'hex' }), [bytes])).toBe(bytes.toString('hex'));
  });

  test.each([
    ['UTF-16LE', undefined, Buffer.from('\ufeffa\nb\n', 'utf16le')],
    ['UTF-16BE', undefined, utf16be('\ufeffa\nb\n')],
    ['UTF-16BE', 'utf16le', utf16be('\ufeffa\nb\n')],
    ['UTF-8', 'windows-1252', Buffer.from('\ufeffé\nb\n')],
  ])('gives one error and no text for the mark of %s under %s', (name, encoding, bytes) => {
    expectAtEverySplit(() => new StringDecoder({ encoding }), bytes, [CORRUPTED]);
    const { errors, feed } = recordingChannel(new StringDecoder({ encoding }));
    feed(bytes);
    expect(errors[0].message).toContain(name);
  });

  test.each([
    ['windows-1252', '8093e994', '€“é”'],
    ['iso-8859-1', '636166e9', 'café'],
    ['latin1', '80e9', '\x80é'],
    ['koi8-r', 'c4c1', 'да'],
    ['shift_jis', '93fa967b61', '日本a'],
    ['gb18030', 'd6d09439fc36', '中😀'],
  ])('reads %s, as a stream and as lines', (encoding, digits, text) => {
    const decoder = () => new StringDecoder({ encoding });
    expectAtEverySplit(decoder, hex(digits), text, joined);
    const lines = () => [new LineBasedFrameDecoder(), decoder()];
    expectAtEverySplit(lines, hex(`${digits}0a${digits}0a`), [text, text]);
  });

  test.each([
    ['utf8', '61e282'],
    ['utf-16be', '006100'],
    ['shift_jis', '6193'],
  ])('shows that %s was cut inside a character', (encoding, digits) => {
    const run = (options) =>
      decodePieces(new StringDecoder({ encoding, ...options }), [hex(digits)]);
    expect(run()).toEqual(['a', '\ufffd']);
    expect(run({ framed: true })).toEqual(['a\ufffd']);
    expect(run({ fatal: true })).toEqual(['a', CORRUPTED]);
  });

  test.each(['utf8', 'ascii', 'shift_jis'])(
    'with fatal, refuses only a bad line of %s',
    (encoding) => {
      const handlers = () => [
        new LineBasedFrameDecoder(),
        new StringDecoder({ encoding, fatal: true }),
      ];
      expectAtEverySplit(handlers, 'a\ncaf\xe9\nb\n', ['a', CORRUPTED, 'b']);
    },
  );
});

describe('StringEncoder', () => {
  test.each([undefined, 'utf16le'])('writes strings as %s, and passes others by', (encoding) => {
    const channel = new EmbeddedChannel(new StringEncoder({ encoding }));
    channel.writeOutbound(TEXT, 7);
    expect(consume(channel.readOutbound())).toBe(Buffer.from(TEXT, encoding).toString('latin1'));
    expect(channel.readOutbound()).toBe(7);
  });

  test('fails the write of text that the encoding cannot hold', () => {
    const channel = new EmbeddedChannel(new StringEncoder({ encoding: 'hex' }));
    expect(thrownBy(() => channel.writeOutbound('abxx')).code).toBe('ERR_MILLRACE_ENCODER');
  });
});

test.each([StringDecoder, StringEncoder])('%p refuses an unknown encoding', (Codec) => {
  expect(thrownBy(() => new Codec({ encoding: 'ebcdic' })).option).toBe('encoding');
});
