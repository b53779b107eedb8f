// A syslog receiver on TCP, which prints each message as a line of JSON.
//   node out/examples/syslog/main.js [--host 127.0.0.1] [--port 5514]
//   logger --tcp --server 127.0.0.1 --port 5514 [--octet-count] hello
import { once } from 'node:events';
import { parseArgs } from 'node:util';
import { bindTcp, type SocketChannel, StringDecoder, SyslogFrameDecoder } from 'millrace';

const SEVERITIES = ['emerg', 'alert', 'crit', 'err', 'warning', 'notice', 'info', 'debug'];
const MAX_PRIORITY = 191;
/** RFC 3164 gives a message without a valid priority this one, which is user.notice. */
const DEFAULT_PRIORITY = 13;

interface Entry {
  readonly facility: number;
  readonly severity: string;
  /** All that follows the priority. Its form differs between RFC 3164 and RFC 5424. */
  readonly text: string;
}

function parse(message: string): Entry {
  const match = /^<(\d{1,3})>/.exec(message);
  const isValid = match !== null && Number(match[1]) <= MAX_PRIORITY;
  const priority = isValid ? Number(match[1]) : DEFAULT_PRIORITY;
  const text = isValid ? message.slice(match[0].length) : message;
  return { facility: priority >> 3, severity: SEVERITIES[priority & 7], text };
}

/** Resolves once the line is written, so that slow output pauses the senders. */
function print(record: object): Promise<unknown> {
  return new Promise((resolve) => process.stdout.write(`${JSON.stringify(record)}\n`, resolve));
}

function initializer(channel: SocketChannel): void {
  channel
    .chain()
    .add(new SyslogFrameDecoder({ partialFrame: 'emit' }))
    .add(new StringDecoder())
    .map({ decode: parse })
    .receive((entry, { remoteAddress }) => print({ from: remoteAddress, ...entry }), {
      // The connection stays open, so one bad message does not cost the sender its later ones.
      onError: (error) => console.error(error.message),
    });
}

async function main(): Promise<void> {
  const { values: flags } = parseArgs({
    options: {
      host: { type: 'string', default: '127.0.0.1' },
      port: { type: 'string', default: '5514' },
    },
  });
  const server = await bindTcp({ host: flags.host, port: Number(flags.port), initializer });
  const stopped = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
  console.error(`Syslog receiver on ${server.address.host} port ${server.address.port}`);
  await stopped;
  await server.close();
}

main().catch((error: Error) => {
  console.error(error.message);
  process.exit(1);
});
