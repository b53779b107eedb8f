// The other files of this folder run on the native engine. Here they run again on node:tls.
process.env.MILLRACE_TLS_ENGINE = 'node';
afterAll(() => delete process.env.MILLRACE_TLS_ENGINE);

const { readdirSync } = require('node:fs');
const { TlsHandler } = require('millrace');
const { nativeOnlyFile } = require('../../support/transports');

nativeOnlyFile('On the portable transport the other files run on node:tls already');
require('./support');

test('the engine is that of node:tls', () => expect(new TlsHandler().engine).toBe('node'));

/** These name the engine themselves, or need none. */
const OWN_CHOICE = [
  'client-hello.fuzz.test.js',
  'differential.test.js',
  'engines.test.js',
  'node-engine.test.js',
  'parity.test.js',
  'trust.test.js',
];
const files = readdirSync(__dirname).filter(
  (name) => name.endsWith('.test.js') && !OWN_CHOICE.includes(name),
);

describe.each(files)('%s', (name) => void require(`./${name}`));
