// A chat server whose room is shared with other processes through Redis. Each in a terminal:
//   redis-server --bind 127.0.0.1
//   node out/examples/redis/chat.js --port 7001 [--redis-port 6379]
//   node out/examples/redis/chat.js --port 7002
//   nc 127.0.0.1 7001
//   nc 127.0.0.1 7002
import { once } from 'node:events';
import { parseArgs } from 'node:util';
import { bindTcp, LineBasedFrameDecoder, type SocketChannel, StringDecoder, Topic } from 'millrace';
import { bridge } from './bridge';

interface Line {
  readonly text: string;
}

const room = new Topic<Line>('room');
const encode = ({ text }: Line): Buffer => Buffer.from(`${text}\n`);

function initializer(channel: SocketChannel): void {
  const peer = channel
    .chain()
    .add(new LineBasedFrameDecoder({ maxLength: 4096 }))
    .add(new StringDecoder())
    .map({ encode })
    .receive((text) => room.publish({ text }));
  room.subscribe(peer);
  peer.send({ text: 'Welcome' });
}

async function main(): Promise<void> {
  const { values: flags } = parseArgs({
    options: {
      port: { type: 'string', default: '7001' },
      'redis-port': { type: 'string', default: '6379' },
    },
  });
  const host = '127.0.0.1';
  const stopBridge = bridge(room, { host, port: Number(flags['redis-port']) }, console.error);
  const server = await bindTcp({ host, port: Number(flags.port), initializer });
  const stopped = Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')]);
  console.log(`Chat on ${host} port ${server.address.port}`);
  await stopped;
  await server.close();
  await stopBridge();
}

main().catch((error: Error) => {
  console.error(error.message);
  process.exit(1);
});
