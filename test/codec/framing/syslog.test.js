const { SyslogFrameDecoder } = require('millrace');
const { expectAtEverySplit, recordingChannel } = require('../../support/decoding');
const { thrownBy } = require('../../support/helpers');

const TOO_LONG = { error: 'ERR_MILLRACE_TOO_LONG_FRAME' };
const CORRUPT = { error: 'ERR_MILLRACE_CORRUPTED_FRAME' };
const TRUNCATED = { error: 'ERR_MILLRACE_TRUNCATED_FRAME' };
const LONG = '5 <1>a\n<2>12 3\n4 <3>c<4>d\r\n';

test.each([
  ['counted messages', {}, '4 <1>a10 <2>b\n1 c\r\n', ['<1>a', '<2>b\n1 c\r\n']],
  ['lines', {}, '<1>1 a\n<2>b\r\nplain\n', ['<1>1 a', '<2>b', 'plain']],
  ['both, with empty lines', {}, '\n4 <1>a\r\n<2>b\n\n4 <3>c\n', ['<1>a', '<2>b', '<3>c']],
  ['long messages', { maxFrameLength: 4 }, LONG, [TOO_LONG, TOO_LONG, '<3>c', '<4>d']],
  [
    'long messages, late',
    { maxFrameLength: 4, failFast: false },
    `${LONG}9 a`,
    [TOO_LONG, TOO_LONG, '<3>c', '<4>d', TOO_LONG],
  ],
  ['bad counts', {}, '0 \n04 <1>a\n12\n12345678901 a\n<2>b\n', [...Array(4).fill(CORRUPT), '<2>b']],
  ['a last line', { partialFrame: 'emit' }, '<1>a', ['<1>a']],
  ['half a count', { partialFrame: 'emit' }, '12', [TRUNCATED]],
  ['half a counted message', { partialFrame: 'emit' }, '9 <1>a', [TRUNCATED]],
  ['half a line', { partialFrame: 'fail' }, '<1>a', [TRUNCATED]],
])('decodes %s at every split', (_, options, input, expected) => {
  expectAtEverySplit(() => new SyslogFrameDecoder(options), input, expected);
});

test('errors name the bad count and the limit', () => {
  const { channel, errors, feed } = recordingChannel(new SyslogFrameDecoder());
  feed('2024-01-01 a\n65537 ');
  expect(errors[0].message).toMatch('starts with "2024-"');
  expect(errors[1].message).toMatch(/65537 bytes.*maxFrameLength \(65536\)/);
  channel.finish();
});

test.each([{ stripDelimiter: false }, { maxFrameLength: 0 }])('refuses %j', (options) => {
  const [option] = Object.keys(options);
  expect(thrownBy(() => new SyslogFrameDecoder(options))).toMatchObject({ option });
});
