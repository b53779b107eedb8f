// The back end for everywhere else: sockets of node:net and node:dgram. It uses only their
// documented interface, which Bun and Deno have too.
import { Socket } from 'node:net';
import { IpAddress } from '../address';
import { type Backend, type Claim, isFailure } from '../backend';
import { Loan } from '../loan';
import { bindSocket } from './binding';
import { NodeDatagrams } from './datagram-socket';
import { UNIX_DATAGRAMS, unsupported } from './errors';
import { inheritor } from './inherited';
import { NodeListener } from './listener-socket';
import { NodeStream } from './stream-socket';

const loanOf = (claim: Claim): Loan | undefined => (claim instanceof Loan ? claim : undefined);

export const portable: Backend = {
  inheritor,

  connect(owner, peer, local, done) {
    if (local?.family === 'Unix') {
      throw unsupported('a Unix client with a path of its own', 'node:net cannot bind one');
    }
    const socket = new NodeStream(new Socket({ allowHalfOpen: true }), owner, undefined, peer);
    return socket.prepare(() => socket.dial(peer, local, done));
  },

  listen(owner, local, claim, _forChildren, done) {
    new NodeListener(owner).listen(local, loanOf(claim), done);
  },

  bindDatagrams(owner, local, claim, done) {
    if (local.family === 'Unix') throw unsupported(...UNIX_DATAGRAMS);
    bindSocket(local, owner.core.settings, loanOf(claim), (outcome) => {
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
