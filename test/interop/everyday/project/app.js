// Answers with its process over TCP and UDP, and closes as pm2 asks it to.
const { bindTcp, bindUdp } = require('millrace');

const host = '127.0.0.1';
const initializer = (channel) => channel.chain().respond(() => String(process.pid));

Promise.all([bindTcp({ host, initializer }), bindUdp({ host, initializer })]).then((servers) => {
  console.log(`ports ${servers.map(({ address }) => address.port).join(' ')}`);
  process.once('SIGINT', async () => {
    await Promise.all(servers.map((server) => server.close()));
    process.exit();
  });
});
