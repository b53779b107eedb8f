// Adopts inherited sockets through Node's own `{ fd }` option.
import { fstatSync } from 'node:fs';
import { Socket } from 'node:net';
import { PathAddress } from '../../address';
import { type SocketAdopter, isFailure, type SocketOwner } from '../backend';
import {
  checkFit,
  type Description,
  notInherited,
  type Role,
  wrongKind,
} from '../../sharing/inherited';
import { isClusterWorker } from '../../sharing/cluster-binding';
import { fromText, UNKNOWN, UNNAMED } from './addresses';
import { adoptSocket } from './binding';
import { NodeDatagrams } from './datagram-socket';
import { refusal, reworded, UNIX_DATAGRAMS, unsupported } from './errors';
import { NodeListener } from './listener-socket';
import { findSocket, hasSocketTables } from './socket-tables';
import { NodeStream } from './stream-socket';

/** The descriptors that this thread's open channels have adopted. */
const adopted = new Set<number>();

function inodeOf(fd: number): bigint {
  let stats;
  try {
    stats = fstatSync(fd, { bigint: true });
  } catch (error) {
    throw reworded(error, 'fstat', `fd ${fd}`);
  }
  if (!stats.isSocket()) throw refusal('ENOTSOCK', 'fstat', `fd ${fd}`);
  return stats.ino;
}

function examine(fd: number, role: Role): Description {
  const listing = findSocket(inodeOf(fd));
  if (listing === undefined && !hasSocketTables()) {
    throw unsupported('inherited sockets here', "Node cannot tell a socket's kind without /proc");
  }
  if (listing === undefined) {
    const wanted = 'a TCP, UDP or Unix socket of this network namespace';
    throw wrongKind(fd, wanted, 'another kind, or is not listening, connected or bound');
  }
  const holder = adopted.has(fd) ? 'adopter' : undefined;
  const description = checkFit({ ...listing, fd, holder }, role);
  if (role === 'datagrams' && listing.family === 'Unix') throw unsupported(...UNIX_DATAGRAMS);
  if (role === 'listener' && isClusterWorker()) {
    throw unsupported("inherited listeners in a cluster's worker", "Node would use the primary's");
  }
  return description;
}

function markAdopted({ core }: SocketOwner, fd: number): void {
  adopted.add(fd);
  core.channel.closeFuture.addListener(() => adopted.delete(fd));
}

/** Node refuses a descriptor that its loop is watching already. */
function failureOf(thrown: unknown, fd: number): Error {
  const error: NodeJS.ErrnoException = reworded(thrown, 'open', `fd ${fd}`);
  return error.code === 'EEXIST' ? notInherited(fd) : error;
}

const nameOf = ({ path }: Description): PathAddress | undefined =>
  path === undefined ? undefined : new PathAddress(Buffer.from(path));

export const adopter: SocketAdopter = {
  examine,

  listener(owner, description, _forChildren, done) {
    const { fd } = description;
    markAdopted(owner, fd);
    new NodeListener(owner).adopt(fd, nameOf(description), (outcome) =>
      done(isFailure(outcome) ? failureOf(outcome, fd) : outcome),
    );
  },

  datagrams(owner, { fd, family }, done) {
    const ip = family as 'IPv4' | 'IPv6';
    markAdopted(owner, fd);
    adoptSocket(fd, ip, (outcome) => {
      if (isFailure(outcome)) done(failureOf(outcome, fd));
      else new NodeDatagrams(outcome, ip, owner, true).start(done);
    });
  },

  connection(owner, description) {
    const { fd } = description;
    let socket: Socket;
    try {
      socket = new Socket({ fd, allowHalfOpen: true, readable: true, writable: true });
    } catch (error) {
      throw failureOf(error, fd);
    }
    markAdopted(owner, fd);
    const name = nameOf(description);
    const peer = name ? UNNAMED : (fromText(socket.remoteAddress, socket.remotePort) ?? UNKNOWN);
    return new NodeStream(socket, owner, name, peer).prepare();
  },
};
