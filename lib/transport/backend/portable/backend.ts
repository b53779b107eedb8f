// The back end for systems without the addon. It uses the documented API of node:net and
// node:dgram, which Bun and Deno have too.
import { Socket } from 'node:net';
import { IpAddress } from '../../address';
import { type Backend, type BindMode, isFailure } from '../backend';
import { ClusterBinding } from '../../sharing/cluster-binding';
import { bindSocket } from './binding';
import { NodeDatagrams } from './datagram-socket';
import { UNIX_DATAGRAMS, unsupported } from './errors';
import { adopter } from './inherited';
import { NodeListener } from './listener-socket';
import { NodeStream } from './stream-socket';

const clusterBindingOf = (mode: BindMode): ClusterBinding | undefined =>
  mode instanceof ClusterBinding ? mode : undefined;

export const portable: Backend = {
  adopter,

  connect(owner, peer, local, done) {
    if (local?.family === 'Unix') {
      throw unsupported('a Unix client with a path of its own', 'node:net cannot bind one');
    }
    const socket = new NodeStream(new Socket({ allowHalfOpen: true }), owner, undefined, peer);
    return socket.prepare(() => socket.dial(peer, local, done));
  },

  listen(owner, local, mode, _forChildren, done) {
    new NodeListener(owner).listen(local, clusterBindingOf(mode), done);
  },

  bindDatagrams(owner, local, mode, done) {
    if (local.family === 'Unix') throw unsupported(...UNIX_DATAGRAMS);
    bindSocket(local, owner.core.settings, clusterBindingOf(mode), (outcome) => {
      if (isFailure(outcome)) done(outcome);
      else new NodeDatagrams(outcome, local.family, owner).start(done);
    });
  },

  connectDatagrams(owner, peer, done) {
    if (peer.family === 'Unix') throw unsupported(...UNIX_DATAGRAMS);
    const anywhere = IpAddress.parse(peer.family === 'IPv4' ? '0.0.0.0' : '::', 0)!;
    portable.bindDatagrams(owner, anywhere, undefined, (socket) => {
      if (isFailure(socket)) return done(socket);
      socket.connect(peer, (error) => {
        if (error) socket.close();
        done(error ?? socket);
      });
    });
  },
};
