const { createSocket } = require('node:dgram');
const { once } = require('node:events');
const fs = require('node:fs');
const net = require('node:net');
const { text } = require('node:stream/consumers');
const { until } = require('../../support/helpers');
const { run } = require('../../support/tools');
const { useProject } = require('./support');

const project = useProject();
const host = '127.0.0.1';

function pm2(...args) {
  // A daemon of the test's own, which asks nobody for a newer version.
  const env = {
    PM2_HOME: project.path('pm2'),
    PM2_DISCRETE_MODE: 'true',
    PM2_DISABLE_VERSION_CHECK: 'true',
  };
  return run([process.execPath, 'node_modules/pm2/bin/pm2', ...args], { cwd: project.cwd, env });
}

const askTcp = (port) => text(net.connect(port, host).end('who'));

async function askUdp(port) {
  const socket = createSocket('udp4');
  socket.send('who', port, host);
  return String((await once(socket, 'message').finally(() => socket.close()))[0]);
}

async function expectAllToServe(ask, port) {
  const pids = (await pm2('pid', 'app')).trim().split('\n');
  const answers = new Set();
  await until(async () => {
    for (const pid of await Promise.all(Array(8).fill(port).map(ask))) answers.add(pid);
    return answers.size >= 2;
  });
  expect([...answers].sort()).toEqual(pids.sort());
  return pids;
}

test('instances under pm2 share their ports, and a reload refuses no connection', async () => {
  const [output, errors] = ['output', 'errors'].map((name) => project.path(name));
  const portsLogged = () => fs.readFileSync(output, 'utf8').match(/(?<=ports ).*/g) ?? [];
  try {
    await pm2('start', 'app.js', '-i', '2', '--merge-logs', '-o', output, '-e', errors);
    await until(() => portsLogged().length === 2);
    const [tcp, udp] = portsLogged()[0].split(' ').map(Number);
    const before = await expectAllToServe(askTcp, tcp);
    await expectAllToServe(askUdp, udp);

    let isReloading = true;
    const reloaded = pm2('reload', 'app').finally(() => (isReloading = false));
    const outcomes = new Set();
    for (let asked = 0; isReloading && asked < 10_000; asked++) {
      outcomes.add(await askTcp(tcp).catch(({ code }) => code));
    }
    await reloaded;
    expect([...outcomes]).not.toContain('ECONNREFUSED');

    const after = await expectAllToServe(askTcp, tcp);
    await expectAllToServe(askUdp, udp);
    expect(after.filter((pid) => before.includes(pid))).toEqual([]);
    expect([portsLogged().length, new Set(portsLogged()).size]).toEqual([4, 1]);
    expect(fs.readFileSync(errors, 'utf8')).toBe('');
  } finally {
    await pm2('kill');
  }
});
