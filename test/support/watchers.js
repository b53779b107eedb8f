// Asks the kernel who watches a socket.
const assert = require('node:assert');
const { readFileSync } = require('node:fs');
const { DatagramChannel, DatagramPacket } = require('millrace');
const { listDescriptors, nextTurn } = require('./helpers');

/** Each epoll set of the process: its descriptor, and those of its members. */
function epollSets() {
  return listDescriptors('anon_inode:[eventpoll]').map((fd) => {
    const info = readFileSync(`/proc/self/fdinfo/${fd}`, 'latin1');
    return [Number(fd), info.match(/(?<=^tfd: +)\d+/gm)?.map(Number) ?? []];
  });
}

/** Which of the sets watch a channel's socket: Node's, or ours, which is a member of Node's. */
async function watchersOf(...channels) {
  // Node tells the kernel of a change when it next polls.
  await nextTurn();
  await nextTurn();
  const sets = epollSets();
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
