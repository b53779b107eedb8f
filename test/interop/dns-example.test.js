// The DNS example, asked by BIND's dig and by dnsperf.
const { writeFileSync } = require('node:fs');
const { scratch } = require('../server/support');
const { peer } = require('../support/datagrams');
const { startServer, stopPrograms } = require('../support/programs');
const { run } = require('../support/tools');

describe('the DNS example', () => {
  let server;
  beforeEach(async () => {
    server = await startServer([process.execPath, 'out/examples/dns/main.js', '--port', '0']);
  });
  afterEach(async () => {
    const status = await server.stop('SIGTERM');
    await stopPrograms();
    expect([status, server.stderr]).toEqual([0, '']);
  });

  const dig = (...words) =>
    run(['dig', '-r', '@127.0.0.1', '-p', String(server.address.port), ...words]);

  test.each(['+notcp', '+tcp'])('answers dig %s', async (transport) => {
    const short = (...words) => dig(transport, '+short', ...words);
    expect(await short('WWW.example.test')).toBe('192.0.2.80\n');
    expect(await short('blog.example.test', 'AAAA')).toBe('www.example.test.\n2001:db8::80\n');
    expect(await short('example.test', 'MX')).toBe('10 mail.example.test.\n');
    expect(await dig(transport, 'www.example.test', 'MX')).toMatch(
      /NOERROR.*\n.* aa .*ANSWER: 0, AUTHORITY: 1/,
    );
    expect(await dig(transport, 'none.example.test')).toMatch(/NXDOMAIN[^]*SOA/);
    expect(await dig(transport, 'other.test')).toMatch('REFUSED');
    expect(await dig(transport, '+opcode=status', 'example.test')).toMatch('NOTIMP');
    expect(await dig(transport, '+edns=1', '+noednsnegotiation', 'example.test')).toMatch(
      'BADVERS',
    );
  });

  test('sends dig to TCP for an answer that no datagram holds', async () => {
    const output = await dig('long.example.test', 'TXT');
    expect(output).toMatch('Truncated, retrying in TCP mode');
    expect(output).toMatch(`"${'h'.repeat(250)}"`);
  });

  test('ignores scraps and responses, and says FORMERR to a broken query', async () => {
    const client = await peer();
    const [response, broken] = ['000180000000000000000000', '000200000001000000000000ff'];
    await client.send(
      server.address,
      'scrap',
      ...[response, broken].map((hex) => Buffer.from(hex, 'hex')),
    );
    const [reply] = await client.take(1);
    expect(reply.toString('hex')).toBe('000280010000000000000000');
  });

  test.each(['udp', 'tcp'])('answers all that dnsperf pipelines over %s', async (mode) => {
    const queries = scratch('queries');
    writeFileSync(queries, 'www.example.test A\nnone.example.test A\n');
    const target = ['-s', '127.0.0.1', '-p', String(server.address.port), '-m', mode];
    const output = await run([
      'dnsperf',
      ...target,
      '-d',
      queries,
      '-n',
      '1000',
      '-c',
      '4',
      '-l',
      '20',
    ]);
    expect(output).toMatch('NOERROR 1000 (50.00%), NXDOMAIN 1000 (50.00%)');
  });
});
