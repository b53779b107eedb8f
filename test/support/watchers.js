// Asks the kernel who watches a socket.
const assert = require('node:assert');
const { readdirSync, readFileSync, readlinkSync } = require('node:fs');
const { DatagramChannel, DatagramPacket } = require('millrace');
const { nextTurn } = require('./helpers');

/** The descriptors in each epoll set of the process, by the set's own. */
function epollSets() {
  const sets = new Map();
  for (const fd of readdirSync('/proc/self/fd')) {
    try {
      if (readlinkSync(`/proc/self/fd/${fd}`) !== 'anon_inode:[eventpoll]') continue;
      const info = readFileSync(`/proc/self/fdinfo/${fd}`, 'latin1');
      sets.set(Number(fd), info.match(/(?<=^tfd: +)\d+/gm)?.map(Number) ?? []);
    } catch {
      // The descriptor of the listing itself.
    }
  }
  return sets;
}

/** Which of the sets watch a channel's socket: Node's, or ours, which is a member of Node's. */
async function watchersOf(...channels) {
  // Node tells the kernel of a change when it next polls.
  await nextTurn();
  await nextTurn();
  const sets = [...epollSets()];
  const nameOf = ([set]) => (sets.some(([, members]) => members.includes(set)) ? 'ours' : 'node');
  const watchers = ({ socket }) => sets.filter(([, members]) => members.includes(socket.fd));
  return channels.flatMap(watchers).map(nameOf);
}

/** A datagram channel that has talked to itself until Node's loop watches it. */
async function movedChannel() {
  const channel = new DatagramChannel();
  await channel.bind({ host: '127.0.0.1', port: 0 });
  const packets = channel[Symbol.asyncIterator]();
  for (let count = 0; count < 4; count++) {
    await nextTurn();
    channel.writeAndFlush(new DatagramPacket('x', channel.localAddress));
    (await packets.next()).value.release();
  }
  assert.deepEqual(await watchersOf(channel), ['node']);
  return channel;
}

module.exports = { movedChannel, watchersOf };
