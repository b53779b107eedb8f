// pg over a Duplex, against a PostgreSQL server of the test's own.
const { once } = require('node:events');
const fs = require('node:fs');
const net = require('node:net');
const { Bootstrap, SocketChannel, toDuplex } = require('millrace');
const { makeCertificates } = require('../../support/certificates');
const { startProgram, stopPrograms } = require('../../support/programs');
const { run } = require('../../support/tools');
const { useProject } = require('./support');

const project = useProject();
const host = '127.0.0.1';
const stream = () => toDuplex(new SocketChannel());
let pg, port, folder, ca, postgres;

async function freePort() {
  const server = net.createServer().listen(0, host);
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

beforeAll(async () => {
  pg = require(project.path('node_modules/pg'));
  const [version] = fs.readdirSync('/usr/lib/postgresql').sort((a, b) => b - a);
  // PostgreSQL refuses to run as root.
  const user =
    process.getuid() === 0
      ? ['setpriv', '--reuid=postgres', '--regid=postgres', '--clear-groups']
      : [];
  const program = (name) => [...user, `/usr/lib/postgresql/${version}/bin/${name}`];
  folder = (await run([...user, 'mktemp', '-d'])).trim();
  await run([...program('initdb'), '--no-sync', '-U', 'test', '-A', 'trust', folder], {
    cwd: folder,
  });

  const certificates = await makeCertificates();
  ca = certificates.ca;
  const { uid, gid } = fs.statSync(folder);
  for (const [name, text] of [
    ['server.crt', certificates.server.cert],
    ['server.key', certificates.server.key],
  ]) {
    fs.writeFileSync(`${folder}/${name}`, text, { mode: 0o600 });
    fs.chownSync(`${folder}/${name}`, uid, gid);
  }
  port = await freePort();
  const flags = ['-D', folder, '-k', folder, '-h', host, '-p', port, '-l', '-F'];
  postgres = startProgram([...program('postgres'), ...flags], { LC_ALL: 'C' });
  await postgres.waitFor(/ready to accept connections/);
});

afterAll(async () => {
  await postgres?.stop('SIGINT');
  await stopPrograms();
  if (folder) fs.rmSync(folder, { recursive: true });
});

const settings = (more) => ({ host, port, user: 'test', database: 'postgres', stream, ...more });

test.each([
  ['a new channel', () => ({}), false],
  ['a Unix socket', () => ({ host: folder }), false],
  ["TLS of pg's own", () => ({ ssl: { ca } }), true],
  [
    'a connected channel',
    async () => {
      const channel = await new Bootstrap().connect({ host, port });
      return { stream: () => toDuplex(channel) };
    },
    false,
  ],
])('a client queries over %s', async (_, configure, ssl) => {
  const client = new pg.Client(settings({ keepAlive: true, ...(await configure()) }));
  await client.connect();
  const text = 'millrace'.repeat(500_000);
  const query = 'SELECT $1::text AS text, ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()';
  const [row] = (await client.query(query, [text])).rows;
  expect([row.text === text, row.ssl]).toEqual([true, ssl]);
  await expect(client.query('SELECT 1 / 0')).rejects.toMatchObject({ code: '22012' });
  await client.end();
});

test('a pool serves many queries at once', async () => {
  const pool = new pg.Pool(settings({ max: 4 }));
  const numbers = Array.from({ length: 200 }, (_, i) => i);
  const results = await Promise.all(numbers.map((i) => pool.query('SELECT $1::int AS i', [i])));
  expect(results.map(({ rows }) => rows[0].i)).toEqual(numbers);
  await pool.end();
});

test('a client hears of a refused connection, and of one that the server ends', async () => {
  const refused = new pg.Client(settings({ port: await freePort() }));
  await expect(refused.connect()).rejects.toMatchObject({ code: 'ECONNREFUSED' });
  const client = new pg.Client(settings()).on('error', () => {});
  await client.connect();
  const ended = new Promise((resolve) => client.once('end', resolve));
  const query = client.query('SELECT pg_terminate_backend(pg_backend_pid())');
  await expect(query).rejects.toMatchObject({ code: '57P01' });
  await ended;
});
