// The syslog example, sent messages by util-linux's logger.
const { until } = require('../support/helpers');
const { startServer, stopPrograms } = require('../support/programs');
const { run } = require('../support/tools');

describe('the syslog example', () => {
  afterEach(stopPrograms);

  test.each([
    ['lines of RFC 5424', ['--rfc5424'], 'naïve 12 €'],
    ['lines of RFC 3164', ['--rfc3164'], 'naïve 12 €'],
    ['counted messages of RFC 5424', ['--rfc5424', '--octet-count'], 'naïve\n12 €'],
    ['counted messages of RFC 3164', ['--rfc3164', '--octet-count'], 'naïve\n12 €'],
  ])('reads %s', async (_, flags, text) => {
    const server = await startServer([process.execPath, 'out/examples/syslog/main.js', '--port=0']);
    const target = ['--tcp', '--server', '127.0.0.1', '--port', String(server.address.port)];
    // logger cuts these words into two messages, which it sends on one connection.
    const words = ['--size', '200', 'x'.repeat(195), text];
    await run(['logger', ...target, ...flags, '--priority', 'local3.err', ...words]);
    await until(() => server.checkRunning() ?? server.stdout.split('\n').length > 2);
    expect(await server.stop('SIGTERM')).toBe(0);
    expect(
      server.stdout
        .trimEnd()
        .split('\n')
        .map((line) => JSON.parse(line)),
    ).toMatchObject([
      { facility: 19, severity: 'err', text: expect.stringMatching(/ x{195}$/) },
      { facility: 19, severity: 'err', text: expect.stringMatching(new RegExp(` ${text}$`)) },
    ]);
    expect(server.stderr).toMatch(/^Syslog receiver on .*\n$/);
  });
});
