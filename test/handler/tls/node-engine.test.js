// The other files of this folder run on the native engine. Here they run again on node:tls.
process.env.MILLRACE_TLS_ENGINE = 'node';
afterAll(() => delete process.env.MILLRACE_TLS_ENGINE);

const { TlsHandler } = require('millrace');
require('./support');

test('the engine is that of node:tls', () => expect(new TlsHandler().engine).toBe('node'));

describe.each(['callbacks', 'closing', 'context', 'handshake', 'sessions', 'traffic'])(
  '%s',
  (name) => {
    require(`./${name}.test`);
  },
);
