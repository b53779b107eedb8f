// All that a server, with its many sockets on one port, needs of the sockets under its channels.
import { AsyncResource } from 'node:async_hooks';
import type { Address, Channel, ChannelFuture } from '../channel';
import { DatagramChannel } from './datagram/datagram-channel';
import { discardDatagrams, redeem, type SocketTicket, ticketFor } from './epoll/port-claim';
import type { Socket } from './epoll/socket';
import { native } from './epoll/tables';
import { checked } from './errors';
import type { ServerSocketChannel } from './stream/server-socket-channel';

export type { SocketTicket };
export type PortChannel = DatagramChannel | ServerSocketChannel;

/**
 * `alone`: the port is not shared. `first`: it must be free, and others may join. `join`: it is
 * shared with those that have it. With a ticket the channel serves that socket, which is bound.
 */
export type PortClaim = 'alone' | 'first' | 'join' | SocketTicket;

export function bindPort(channel: PortChannel, address: Address, claim: PortClaim): ChannelFuture {
  if (typeof claim === 'string') channel.setOption('reusePort', claim !== 'alone');
  if (claim !== 'alone' && claim !== 'join') channel.claim = claim;
  return channel.bind(address);
}

/** With it another thread can keep the channel's socket, or serve it. */
export function ticketOf(channel: PortChannel): SocketTicket {
  if (channel.socket === undefined) throw channel.closedChannelError();
  return ticketFor(channel.socket, !(channel instanceof DatagramChannel));
}

/** Spreads the port's traffic over its first `count` sockets, until `balanceByFlow`. */
export function balanceRandomly(channel: PortChannel, count: number): void {
  if (channel.socket === undefined) throw channel.closedChannelError();
  checked(native.balanceRandomly(channel.socket.fd, count), 'setsockopt', 'for random balance');
}

/** The balance belongs to the port, and outlasts the socket that set it. */
export function balanceByFlow({ socket }: PortChannel | KeptSocket): void {
  // It fails where there is nothing to undo.
  if (socket !== undefined) native.balanceRandomly(socket.fd, 0);
}

/** Has the kernel drop new datagrams, if it can. The close then counts those left unread. */
export function refuseInput(channel: DatagramChannel): void {
  if (channel.socket === undefined) return;
  native.refuseInput(channel.socket.fd);
  channel.unreadAtClose = 0;
}

/** How many connections a close of the listener would reset. */
export function waitingConnections({ socket }: ServerSocketChannel): number {
  return socket === undefined ? 0 : Math.max(0, native.waiting(socket.fd));
}

/** What a closed channel has left undone. The first two fall if its handlers carry on. */
export function leftUndone(channel: Channel): {
  waitingMessages: number;
  runningCalls: number;
  unsentWrites: number;
  unreadDatagrams: number;
} {
  return {
    waitingMessages: channel.reads.undelivered,
    runningCalls: channel.reads.unfinished,
    unsentWrites: channel.writes.abandoned,
    unreadDatagrams: (channel instanceof DatagramChannel && channel.unreadAtClose) || 0,
  };
}

/** Keeps another thread's socket open without reading it. It does not keep the process alive. */
export class KeptSocket {
  /** It stays valid until `close`. */
  readonly ticket: SocketTicket;

  private constructor(
    readonly socket: Socket,
    isStream: boolean,
  ) {
    this.ticket = ticketFor(socket, isStream);
  }

  /** `undefined` if the socket has been closed since. */
  static from(ticket: SocketTicket): KeptSocket | undefined {
    const socket = redeem(ticket, { scope: new AsyncResource('MILLRACE_KEPT'), onReady() {} });
    return socket && new KeptSocket(socket, ticket.isStream);
  }

  get hasInput(): boolean {
    return native.waiting(this.socket.fd) > 0;
  }

  get isConnected(): boolean {
    return this.socket.peerAddress() !== undefined;
  }

  close(): void {
    this.socket.close();
  }

  /** Closes a socket that nobody serves. Returns how many datagrams or connections waited on it. */
  abandon(): number {
    const { socket, ticket } = this;
    if (!ticket.isStream) native.refuseInput(socket.fd);
    const lost = ticket.isStream ? native.waiting(socket.fd) : discardDatagrams(socket);
    this.close();
    return Math.max(0, lost);
  }
}
