// The back end for Linux: sockets of our own in one epoll set, served in batches.
import { toError } from '../../../common';
import { IpAddress, type Resolved } from '../../address';
import type { Backend, BindMode, Done, SocketOwner } from '../backend';
import { checked } from '../../errors';
import { ClusterBinding } from '../../sharing/cluster-binding';
import { familyOf } from './address-rows';
import type { ChannelSocket } from './channel-socket';
import { EpollDatagrams } from './datagram-socket';
import { InheritedListener, adopter } from './inherited';
import { SharedDatagrams, ClusterListener, OfferedListener } from './cluster-sockets';
import { EpollListener } from './listener-socket';
import { bindToFreePort, duplicate, EpollPort, tryDuplicate } from './shared-port';
import { openDescriptor, Socket, type SocketClass } from './socket';
import { applyOptions, applyUnboundOptions } from './socket-options';
import { EpollStream } from './stream-socket';

type Kind<S> = SocketClass<S, SocketOwner>;

/** Opens a socket and applies its owner's options. */
function open<S extends ChannelSocket>(Kind: Kind<S>, owner: SocketOwner, address: Resolved): S {
  const family = familyOf(address);
  const isStream = (Kind as unknown) !== EpollDatagrams;
  const socket = new Kind(openDescriptor(family, isStream), family, owner);
  return socket.prepare(() => applyOptions(socket, owner.core.settings));
}

/** Opens a bound socket. `prepare` runs first, and `bind` may be tried on several ports. */
function openBound<S extends ChannelSocket>(
  Kind: Kind<S>,
  owner: SocketOwner,
  local: Resolved,
  mode: Exclude<BindMode, ClusterBinding>,
  prepare: (socket: S) => void,
  bind: (socket: S, address: Resolved) => void,
): S {
  const { settings } = owner.core;
  if (typeof mode === 'object') {
    const socket = duplicate(mode, Kind, owner);
    return socket.prepare(() => {
      applyUnboundOptions(socket, settings);
      prepare(socket);
    });
  }
  const socket = open(Kind, owner, local);
  const isStream = !(socket instanceof EpollDatagrams);
  // With either option, the kernel may pick another program's UDP port, and split its traffic.
  const mayCollide = !isStream && (settings.reusePort || settings.reuseAddress);
  const isAnyPort = local instanceof IpAddress && local.port === 0;
  return socket.prepare(() => {
    prepare(socket);
    if (mode !== 'first' && !(mayCollide && isAnyPort)) bind(socket, local);
    else bindToFreePort(socket.family, isStream, settings, local, (free) => bind(socket, free));
  });
}

function finish<S>(done: Done<S>, make: () => S): void {
  let outcome: S | Error;
  try {
    outcome = make();
  } catch (error) {
    outcome = toError(error);
  }
  done(outcome);
}

export const epoll: Backend = {
  adopter,

  connect(owner, peer, local, done) {
    const socket = open(EpollStream, owner, peer);
    return socket.prepare(() => {
      if (local !== undefined) socket.bind(local);
      socket.dial(peer, done);
    });
  },

  listen(owner, local, mode, forChildren, done) {
    if (mode instanceof ClusterBinding) return new ClusterListener(owner).listen(local, mode, done);
    if (typeof mode === 'object' && mode.isClusterPort)
      return done(new OfferedListener(owner, local));
    const prepare = (socket: EpollListener): void => socket.setUp(forChildren);
    const Listener =
      typeof mode === 'object' && mode.isInherited ? InheritedListener : EpollListener;
    const bind = (socket: EpollListener, address: Resolved): void => {
      socket.bind(address);
      socket.listen(owner.core.settings.backlog!, address);
    };
    finish(done, () => openBound<EpollListener>(Listener, owner, local, mode, prepare, bind));
  },

  bindDatagrams(owner, local, mode, done) {
    if (mode instanceof ClusterBinding)
      return SharedDatagrams.bindInCluster(owner, local as IpAddress, mode, done);
    if (typeof mode === 'object' && (mode.isClusterPort || mode.isInherited)) {
      return finish(done, () => SharedDatagrams.from(mode, owner));
    }
    const bind = (socket: EpollDatagrams, address: Resolved): void => socket.bind(address);
    finish(done, () => openBound(EpollDatagrams, owner, local, mode, () => {}, bind));
  },

  connectDatagrams(owner, peer, done) {
    finish(done, () => {
      const socket = open(EpollDatagrams, owner, peer);
      return socket.prepare(() => checked(socket.tryConnect(peer), 'connect', peer));
    });
  },

  keep(handle) {
    const socket = tryDuplicate(handle, Socket, undefined);
    return socket && new EpollPort(socket, handle.isStream);
  },
};
