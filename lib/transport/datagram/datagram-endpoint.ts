import type { Address, ChannelFuture, ChannelPromise } from '../../channel';
import { BOUND, CONNECTED, publish } from '../../channel/diagnostics';
import { checkInteger, IllegalStateError } from '../../common/errors';
import { type Resolved, toPlain } from '../address/addresses';
import { checked } from '../errors';
import { IpAddress } from '../address/ip-address';
import { type MembershipOptions, setMembership } from '../epoll/multicast';
import { NativeChannel } from '../native-channel';
import type { Socket } from '../epoll/socket';
import { Family } from '../epoll/tables';

/** The part of {@link DatagramChannel} that binds, connects and joins groups. */
export abstract class DatagramEndpoint extends NativeChannel {
  /** The local address, in the kernel's form. @internal */
  protected own: Resolved | undefined = undefined;
  /** Whether that is a wildcard, so that each datagram has a local address of its own. @internal */
  protected isOnWildcard = false;

  get isConnected(): boolean {
    return this.isOpen && this.remote !== undefined;
  }

  /** Receives what is sent to a multicast group, on the port that the channel is bound to. */
  joinGroup(group: string, options: MembershipOptions = {}): ChannelFuture {
    return this.changeMembership(true, group, options);
  }

  leaveGroup(group: string, options: MembershipOptions = {}): ChannelFuture {
    return this.changeMembership(false, group, options);
  }

  private changeMembership(join: boolean, group: string, how: MembershipOptions): ChannelFuture {
    const promise = this.newPromise();
    try {
      if (join && typeof this.claim === 'object') this.leaveInherited(group, how);
      setMembership(this.boundSocket(), join, group, how);
      return promise.setSuccess();
    } catch (error) {
      return promise.setFailure(error);
    }
  }

  /** The socket's last channel may have joined the group, and the kernel refuses a second join. */
  private leaveInherited(group: string, how: MembershipOptions): void {
    try {
      setMembership(this.boundSocket(), false, group, how);
    } catch {
      // It had not. Any other fault is the join's too.
    }
  }

  private boundSocket(): Socket {
    if (this.socket !== undefined) return this.socket;
    throw this.isOpen
      ? new IllegalStateError('The channel is not bound')
      : this.closedChannelError();
  }

  /** The family to pick among the addresses of a name. @internal */
  protected get preferredFamily(): 'IPv4' | 'IPv6' {
    const onlyIPv6 = this.settings.ipv6Only || (this.own?.family === 'IPv6' && !this.isOnWildcard);
    return onlyIPv6 ? 'IPv6' : 'IPv4';
  }

  /** @internal */
  protected get isStream(): boolean {
    return false;
  }

  /** @internal */
  override get canDisconnect(): boolean {
    return true;
  }

  /** @internal */
  doBind(address: Address, promise: ChannelPromise): void {
    this.begin(promise, true);
    this.bindThen(address, () => this.succeed());
  }

  private bindThen(address: Address, next: () => void): void {
    this.openAt(address, bindSocket, () => {
      this.noteAddresses();
      publish(BOUND, this);
      next();
    });
  }

  /** @internal */
  doConnect(address: Address, promise: ChannelPromise): void {
    this.begin(promise, false);
    const connect = (peer: Resolved): void => {
      if (this.socket === undefined) this.adopt(this.openSocket(peer, connectSocket));
      else this.connectAgain(this.socket, peer);
      this.noteAddresses();
      publish(CONNECTED, this);
      this.succeed();
    };
    const start = (): void => this.withAddress(address, 'localhost', connect, this.preferredFamily);
    if (this.socket !== undefined || this.connectFrom === undefined) start();
    else this.bindThen(this.connectFrom, start);
  }

  /** The kernel would keep the source address that it chose for the old peer. */
  private connectAgain(socket: Socket, peer: Resolved): void {
    const old = socket.peerAddress();
    if (!(old instanceof IpAddress)) return connectSocket(socket, peer);
    this.dropPeer(socket);
    try {
      connectSocket(socket, peer);
    } catch (error) {
      socket.connect(old);
      this.noteAddresses();
      throw error;
    }
  }

  /** @internal */
  override doDisconnect(promise: ChannelPromise): void {
    if (this.isConnected) {
      this.dropPeer(this.socket!);
      this.noteAddresses();
    }
    promise.trySuccess();
  }

  private dropPeer(socket: Socket): void {
    checked(socket.connect(undefined), 'disconnect');
    const now = socket.localAddress();
    // The kernel gives up a port that it chose itself, and the channel would go deaf.
    if (now instanceof IpAddress && now.port === 0) {
      bindSocket(socket, now.withPort(this.local!.port!));
    }
  }

  private noteAddresses(): void {
    const own = (this.own = this.socket!.localAddress());
    const peer = this.socket!.peerAddress();
    this.isOnWildcard = own instanceof IpAddress && own.isWildcard;
    this.local = toPlain(own);
    this.remote = peer && toPlain(peer);
  }
}

function bindSocket(socket: Socket, address: Resolved): void {
  // A reply must leave from the address that the request came to, so the kernel has to tell it.
  if (address instanceof IpAddress && address.isWildcard) {
    socket.set('IP_PKTINFO', true);
    if (socket.family === Family.IPv6) socket.set('IPV6_RECVPKTINFO', true);
  }
  socket.bind(address);
}

function connectSocket(socket: Socket, peer: Resolved): void {
  // The kernel would accept port 0, and leave the socket without a peer.
  if (peer instanceof IpAddress) checkInteger('port', peer.port, 1, 65535);
  checked(socket.connect(peer), 'connect', peer);
}
