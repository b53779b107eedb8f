// Node may write fewer bytes of a string than it measured. What it leaves out is another owner's.
const { DatagramPacket } = require('millrace');
const { hex, kinds, pool } = require('./support/kinds');

const TEXT = 'é'.repeat(48);
const UTF8 = 'c3a9'.repeat(48);
const { write } = Buffer.prototype;
const { from } = Buffer;

/** What Node 22.7.0 does once it has optimised the caller. */
function writeLatin1ForUtf8() {
  const mistaken = (encoding = 'utf8') => (/^utf-?8$/i.test(encoding) ? 'latin1' : encoding);
  jest.spyOn(Buffer.prototype, 'write').mockImplementation(function (text, at, length, encoding) {
    return write.call(this, text, at, length, mistaken(encoding));
  });
  jest
    .spyOn(Buffer, 'from')
    .mockImplementation((data, ...rest) =>
      data === TEXT ? from(data, mistaken(rest[0])) : from(data, ...rest),
    );
}

afterEach(() => jest.restoreAllMocks());

describe.each(kinds)('a $name buffer', ({ make }) => {
  let buffer;
  beforeEach(() => void (buffer = make(96).writeBytes(Buffer.alloc(96, 'secret')).clear()));
  afterEach(() => buffer.release());

  test.each([undefined, 'UTF-8'])('gets all of a string in the encoding %s', (encoding) => {
    writeLatin1ForUtf8();
    expect(hex(buffer.writeString(TEXT, encoding))).toBe(UTF8);
    expect(hex(buffer.setZero(0, 96).setString(0, TEXT, encoding))).toBe(UTF8);
  });

  test.each(['latin1', 'ascii', 'utf16le'])('refuses a short write of %s', (encoding) => {
    jest.spyOn(Buffer.prototype, 'write').mockReturnValue(2);
    expect(() => buffer.writeString(TEXT, encoding)).toThrow(
      new RegExp(`measured a string as (48|96) bytes of ${encoding}, but wrote 2`),
    );
    expect(buffer.writerIndex).toBe(0);
  });
});

test('a string that was measured as longer than it is moves no index', () => {
  const buffer = pool.buffer();
  jest.spyOn(Buffer, 'byteLength').mockReturnValueOnce(100);
  expect(() => buffer.writeString(TEXT)).toThrow('as 100 bytes of utf8, but wrote 96');
  expect(buffer.writerIndex).toBe(0);
  buffer.release();
});

test('a packet gets all of its string', () => {
  writeLatin1ForUtf8();
  expect(hex(new DatagramPacket(TEXT).content)).toBe(UTF8);
});
