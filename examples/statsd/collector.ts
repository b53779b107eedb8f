// What each thread runs. It adds up what its socket receives, and hands the totals to the main
// thread once a second, so that threads share nothing while they work.
import { BroadcastChannel } from 'node:worker_threads';
import type { DatagramChannel } from 'millrace';
import { Aggregator } from './metrics';

const aggregator = new Aggregator();
let toMain: BroadcastChannel;
let timer: NodeJS.Timeout;

function handOver(): void {
  toMain.postMessage(aggregator.take());
}

export function setup(topic: string): void {
  toMain = new BroadcastChannel(topic);
  timer = setInterval(handOver, 1000);
}

export default function initialize(channel: DatagramChannel): void {
  channel.chain().receive((packet) => aggregator.add(packet.content.toString()));
}

/** The socket has been drained by now, so these totals are the last. */
export function teardown(): void {
  clearInterval(timer);
  handOver();
  toMain.close();
}
