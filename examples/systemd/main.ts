// A line echo service on a socket that systemd has bound. echo.socket and echo.service set it up.
// To try it without installing them:
//   systemd-socket-activate --listen 127.0.0.1:7007 node out/examples/systemd/main.js
import { once } from 'node:events';
import { bindTcp, LineBasedFrameDecoder, StringDecoder } from 'millrace';

/** systemd numbers the sockets that it passes from here. */
const FIRST_DESCRIPTOR = 3;

/** The variables may have been meant for a parent process, so LISTEN_PID has to be checked. */
function hasSocketFromSystemd(): boolean {
  const { LISTEN_PID, LISTEN_FDS } = process.env;
  return Number(LISTEN_PID) === process.pid && Number(LISTEN_FDS) > 0;
}

async function main(): Promise<void> {
  const stopped = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
  const server = await bindTcp({
    ...(hasSocketFromSystemd() ? { fd: FIRST_DESCRIPTOR } : { host: '127.0.0.1', port: 7007 }),
    options: { maxConnections: 10_000 },
    initializer: (channel) =>
      channel
        .chain()
        .add(new LineBasedFrameDecoder())
        .add(new StringDecoder())
        .respond((line) => `${line}\n`),
  });
  console.log(`echo listens on ${server.address.host} port ${server.address.port}`);
  await stopped;
  // Clients that connect from now on wait in the socket's backlog for the next process.
  await server.close();
}

main().catch((error: Error) => {
  console.error(error.message);
  process.exitCode = 1;
});
