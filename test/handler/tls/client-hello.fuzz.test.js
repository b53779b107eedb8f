const { ClientHelloReader } = require('../../../dist/handler/tls/client-hello');
const { fuzz } = require('../../support/mutation');
const { alpn, helloMessage, inRecords, padding, serverName } = require('./scripted-client');

function read(pieces) {
  const reader = new ClientHelloReader();
  for (const piece of pieces) reader.add(Buffer.from(piece));
  return reader;
}

const outcomeOf = ({ result, fault }) => ({ result, fault });
const helloIn = (...extensions) => read([inRecords(helloMessage(...extensions))]);

function draw(random) {
  const name = random.pick([undefined, 'a.example', 'WWW.Example.COM', `${'x'.repeat(63)}.test`]);
  const protocols = random.pick([[], ['h2'], ['h2', 'http/1.1']]);
  const extensions = [padding(random.pick([0, 7, 300]))];
  if (name) extensions.splice(random.below(2), 0, serverName(name));
  if (protocols.length > 0) extensions.splice(random.below(3), 0, alpn(...protocols));
  const hello = { servername: name?.toLowerCase(), alpnProtocols: protocols };
  return { message: helloMessage(...extensions), result: { hello, sentName: name } };
}

fuzz('a hello is read from any records and reads, and not before it is whole', 100, (random) => {
  const { message, result } = draw(random);
  const wire = inRecords(message, random.pick([1, 3, 50, 16_384]));
  const reader = read(random.split(wire.subarray(0, -1)));
  expect(reader.isDone).toBe(false);
  reader.add(Buffer.from([wire.at(-1), 23, 3, 3]));
  expect(outcomeOf(reader)).toEqual({ result });
});

fuzz('changed bytes give one outcome however they arrive, and are all kept', 800, (random) => {
  const { message } = draw(random);
  const size = random.pick([2, 50, 16_384]);
  const wire = random.below(2)
    ? random.mutate(inRecords(message, size))
    : inRecords(random.mutate(message), size);
  const [whole, split] = [read([wire]), read(random.split(wire))];
  expect(outcomeOf(split)).toEqual(outcomeOf(whole));
  expect(split.bytes.equals(wire)).toBe(true);
  expect(whole.result?.hello.servername ?? 'none').toMatch(/^[a-z\d_:.-]+$/);
});

test.each([
  ['A.Example.', 'a.example'],
  ['_srv.example', '_srv.example'],
  ['::1', '::1'],
  ['../../etc/passwd', undefined],
  ['a..example', undefined],
  ['.example', undefined],
  ['*.example', undefined],
  ['a.example\0.evil', undefined],
  ['a.example\n', undefined],
  ['x'.repeat(256), undefined],
])('the name %j is shown as %j', (sent, shown) => {
  expect(helloIn(serverName(sent)).result.hello.servername).toBe(shown);
});

test.each([
  ['two names in one list', [serverName('a', 'b')]],
  ['two lists of names', [serverName('a'), serverName('b')]],
  ['an empty name', [serverName('')]],
  ['two lists of protocols', [alpn('a'), alpn('b')]],
  ['an empty protocol', [alpn('')]],
  ['an extension that is cut short', [serverName('a').subarray(0, -1)]],
])('a hello with %s is malformed', (_, extensions) => {
  expect(helloIn(...extensions).fault).toBe('the ClientHello is malformed');
});

test('a hello may take 128 KiB with the headers of its records', () => {
  const message = helloMessage(serverName('a'), padding(60_000));
  expect(read([inRecords(message, 5)]).result.hello.servername).toBe('a');
  const fault = 'the ClientHello is longer than 131072 bytes';
  expect(read([inRecords(message, 4)]).fault).toBe(fault);
  expect(read([inRecords(Buffer.of(1, 2, 0, 0))]).fault).toBe(fault);
});
