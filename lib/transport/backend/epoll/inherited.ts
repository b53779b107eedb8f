// Adopts inherited sockets. The parent may pass the same socket to a later process, so nothing here
// changes a socket in a way that would harm that process.
import { constants } from 'node:os';
import type { ChannelOptions } from '../../../channel';
import type { SocketAdopter, Port } from '../backend';
import { checked } from '../../errors';
import { alreadyAdopted, checkFit, type Description } from '../../sharing/inherited';
import { familyOf } from './address-rows';
import { SharedDatagrams } from './cluster-sockets';
import { EpollListener } from './listener-socket';
import { createHandle } from './shared-port';
import { duplicateDescriptor, Socket, type SocketClass } from './socket';
import { applyUnboundOptions, kernelOptionsOf } from './socket-options';
import { EpollStream } from './stream-socket';
import { Family, native } from './tables';

/** As `SocketTrait` in native/io/socket.h. */
const enum Trait {
  Family = 0xff,
  Stream = 1 << 8,
  Datagram = 1 << 9,
  Listening = 1 << 10,
  Connected = 1 << 11,
  Bound = 1 << 12,
  Served = 1 << 13,
  Adopted = 1 << 14,
}

const FAMILIES: Partial<Record<number, Description['family']>> = {
  [Family.IPv4]: 'IPv4',
  [Family.IPv6]: 'IPv6',
  [Family.Unix]: 'Unix',
};

function describe(fd: number): Description {
  const traits = checked(native.control.describe(fd), 'getsockopt', `fd ${fd}`);
  const has = (trait: Trait): boolean => (traits & trait) !== 0;
  return {
    fd,
    family: FAMILIES[traits & Trait.Family],
    type: has(Trait.Stream) ? 'stream' : has(Trait.Datagram) ? 'datagram' : undefined,
    isListening: has(Trait.Listening),
    isConnected: has(Trait.Connected),
    isBound: has(Trait.Bound),
    holder: has(Trait.Adopted) ? 'adopter' : has(Trait.Served) ? 'server' : undefined,
  };
}

/** Duplicates the descriptor. The original is taken over last, so a failure leaves it open. */
function take<S extends Socket, Owner>(
  description: Description,
  Kind: SocketClass<S, Owner>,
  owner: Owner,
  setUp?: (socket: S) => void,
): S {
  const { fd } = description;
  const family = familyOf({ family: description.family! });
  const socket = new Kind(duplicateDescriptor(fd, family), family, owner);
  return socket.prepare(() => {
    setUp?.(socket);
    const result = native.control.inherit(socket.fd, fd);
    // Another thread adopted the descriptor first.
    if (result === -constants.errno.EBUSY) throw alreadyAdopted(fd);
    checked(result, 'fcntl', `fd ${fd}`);
  });
}

/** Connections that are pending when this listener closes are left for the next process. */
export class InheritedListener extends EpollListener {
  /** Sets every option on each connection, because those already pending inherit none. */
  protected override setChildOptions(forChildren: ChannelOptions): void {
    this.forEach = kernelOptionsOf(forChildren);
  }

  override get port(): Port {
    return { outlivesClose: true };
  }
}

class InheritedStream extends EpollStream {
  override close(): void {
    // The close should send the FIN, but another descriptor may keep the socket open.
    if (this.fd >= 0 && this.owner.core.shutdownIfAny?.halfClose.isSent)
      native.shutDownOutput(this.fd);
    super.close();
  }
}

export const adopter: SocketAdopter = {
  examine: (fd, role) => checkFit(describe(fd), role),

  listener(owner, description, forChildren, done) {
    const setUp = (socket: InheritedListener): void => {
      applyUnboundOptions(socket, owner.core.settings);
      socket.setUp(forChildren);
    };
    done(take(description, InheritedListener, owner, setUp));
  },

  datagrams(owner, description, done) {
    done(take(description, SharedDatagrams, owner, (socket) => socket.setUp()));
  },

  connection(owner, description) {
    return take(description, InheritedStream, owner, (socket) =>
      applyUnboundOptions(socket, owner.core.settings),
    );
  },

  hold(description) {
    const socket = take(description, Socket, undefined);
    const handle = createHandle(socket.fd, socket.family, description.type === 'stream');
    return {
      handle: { ...handle, isInherited: true },
      release(givesBack) {
        if (givesBack && socket.fd >= 0) native.control.giveBack(socket.fd);
        socket.close();
      },
    };
  },
};
