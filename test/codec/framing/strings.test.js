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
