// Sends StatsD lines to 127.0.0.1 at a steady rate, and prints how many datagrams that was.
// usage: statsd-load.js PORT SECONDS DATAGRAMS_A_SECOND LINES_IN_EACH
import { setTimeout as sleep } from 'node:timers/promises';
import { Bootstrap, DatagramChannel } from 'millrace';

function line(n: number): string {
  const values = ['1|c', '512|c|@0.5', `${n % 200}|ms`, `${n % 16}|g`, `user${n % 50}|s`];
  return `app.route${n % 101}.metric${n % 5}:${values[n % 5]}`;
}

async function main([port, seconds, rate, lines]: number[]): Promise<void> {
  const datagrams = Array.from({ length: 1000 }, (_, i) =>
    Buffer.from(Array.from({ length: lines }, (_, j) => line(i * lines + j)).join('\n')),
  );
  // Each datagram by itself, as separate clients would send them.
  const bootstrap = new Bootstrap({ channel: DatagramChannel, options: { gso: false } });
  await using channel = await bootstrap.connect({ host: '127.0.0.1', port });
  const start = performance.now();
  let sent = 0;
  while (sent < seconds * rate) {
    await sleep(1);
    const due = Math.min((performance.now() - start) / 1000, seconds) * rate;
    while (sent < due) channel.write(datagrams[sent++ % datagrams.length]);
    channel.flush();
  }
  console.log(sent);
}

void main(process.argv.slice(2).map(Number));
