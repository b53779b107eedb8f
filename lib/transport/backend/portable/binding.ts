// Binds Node's sockets.
import dgram, { type BindOptions, type Socket, type SocketOptions } from 'node:dgram';
import type { ChannelOptions } from '../../../channel';
import { toError } from '../../../common';
import type { IpAddress, Resolved } from '../../address';
import { type Done, isFailure, MAX_PICKS } from '../backend';
import type { ClusterBinding } from '../../sharing/cluster-binding';
import { reworded } from './errors';

/** Saved now, because `millrace/dgram/register` replaces `dgram.createSocket`. */
const { createSocket } = dgram;

const [major, minor] = process.versions.node.split('.').map(Number);
/** Outside Linux `reusePort` fails the bind, and before Node 22.12 and 23.1 it is ignored. */
const CAN_REUSE_PORT =
  process.platform === 'linux' && (major > 23 || minor >= ({ 22: 12, 23: 1 }[major] ?? Infinity));

interface Sharing {
  readonly ipv6Only: boolean;
  readonly reusePort: boolean;
}

export function sharingOptions(local: IpAddress, options: ChannelOptions): Sharing {
  return {
    ipv6Only: options.ipv6Only === true && local.family === 'IPv6',
    reusePort: options.reusePort === true && CAN_REUSE_PORT,
  };
}

export function bindFailure(thrown: unknown, local: Resolved, options: ChannelOptions): Error {
  const error: NodeJS.ErrnoException = reworded(thrown, 'bind', local);
  if (error.code === 'EADDRINUSE' && options.reusePort && !CAN_REUSE_PORT) {
    error.message += ' (on the portable transport, reusePort needs Linux and Node 22.12 or newer)';
  }
  if (error.code === 'EADDRNOTAVAIL' && options.freeBind) {
    error.message +=
      " (freeBind needs the native transport, and in a cluster's worker exclusive or reusePort)";
  }
  return error;
}

/** Skips Node's lookup, which would delay each send. We pass only IP addresses. */
const takeAsItIs: SocketOptions['lookup'] = (host, family, found) =>
  found(null, host, family as number);

function bindOnce(
  local: IpAddress,
  sharing: Sharing,
  reuseAddr: boolean,
  cluster: ClusterBinding | undefined,
  done: Done<Socket>,
): void {
  const type = local.family === 'IPv4' ? 'udp4' : 'udp6';
  const socket = createSocket({ type, reuseAddr, lookup: takeAsItIs, ...sharing });
  cluster?.interceptClose(socket);
  bindTo(socket, { address: local.host, port: local.port, exclusive: !cluster }, done);
}

/** Gives Node a UDP socket that is bound already. */
export function adoptSocket(fd: number, family: 'IPv4' | 'IPv6', done: Done<Socket>): void {
  const socket = createSocket({ type: family === 'IPv4' ? 'udp4' : 'udp6', lookup: takeAsItIs });
  try {
    bindTo(socket, { fd, exclusive: true }, done);
  } catch (error) {
    socket.close();
    done(toError(error));
  }
}

function bindTo(socket: Socket, where: BindOptions, done: Done<Socket>): void {
  const fail = (error: Error): void => {
    socket.close();
    done(error);
  };
  socket.once('error', fail);
  socket.bind(where, () => {
    socket.off('error', fail);
    done(socket);
  });
}

/**
 * Binds a UDP socket. For port 0, a probe socket finds a free port first. Otherwise Linux might
 * give a sharable socket another program's port, and would release the port at a disconnect.
 */
export function bindSocket(
  local: IpAddress,
  options: ChannelOptions,
  cluster: ClusterBinding | undefined,
  done: Done<Socket>,
): void {
  const sharing = sharingOptions(local, options);
  const reuseAddr = options.reuseAddress === true;
  const finish: Done<Socket> = (outcome) =>
    done(isFailure(outcome) ? bindFailure(outcome, local, options) : outcome);
  const pick = (picks: number): void =>
    bindOnce(local, { ...sharing, reusePort: false }, false, undefined, (probe) => {
      if (isFailure(probe)) return finish(probe);
      const free = local.withPort(probe.address().port);
      probe.close(() =>
        bindOnce(free, sharing, reuseAddr, undefined, (outcome) => {
          const isTaken = (outcome as NodeJS.ErrnoException).code === 'EADDRINUSE';
          if (isTaken && picks < MAX_PICKS) pick(picks + 1);
          else finish(outcome);
        }),
      );
    });
  // A cluster's workers must all ask for port 0 to be given the same port.
  if (local.port === 0 && !cluster) pick(1);
  else bindOnce(local, sharing, reuseAddr && local.port !== 0, cluster, finish);
}
