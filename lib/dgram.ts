/// <reference types="node" preserve="true" />
// `millrace/dgram`. Like Node's own module it is one plain object, so every form of import works
// and `dgram.Socket` names a type as well as a value.
/* eslint-disable @typescript-eslint/no-namespace */
import type * as node from 'node:dgram';
import { Socket as NodeSocket } from 'node:dgram';
import type { EventEmitter } from 'node:events';
import type { AddressInfo, BlockList } from 'node:net';
import { addon } from './addon';
import { CallableSocket } from './node/dgram/socket';

/** What Node's newer versions have added, and this module has on all. */
interface NewerOptions {
  /** Lets several sockets bind one port, and has the kernel spread datagrams over them. */
  reusePort?: boolean | undefined;
  /** Datagrams from these addresses are dropped. */
  receiveBlockList?: BlockList | undefined;
  /** Sending to these addresses fails. */
  sendBlockList?: BlockList | undefined;
}

/** Methods that Node's newer versions have added. */
interface NewerMethods {
  /** Binds before it returns, or throws. `address` must be an IP address. */
  bindSync(options?: {
    /** The local port. By default the system picks a free one. */
    port?: number | undefined;
    /** The local IP address. By default the socket listens on all addresses. */
    address?: string | undefined;
  }): AddressInfo;
  /** Connects before it returns, or throws. `address` must be an IP address. */
  connectSync(port: number, address?: string): void;
}

/** Called with each datagram and its sender. */
type MessageListener = Parameters<typeof node.createSocket>[1];

/** The type of the `Socket` class. */
interface SocketConstructor extends Omit<typeof EventEmitter, 'prototype'> {
  /** The same as `createSocket(type, listener)`. */
  new (type: dgram.SocketType | dgram.SocketOptions, listener?: MessageListener): dgram.Socket;
  /** The methods that all sockets share. */
  readonly prototype: dgram.Socket;
}

namespace dgram {
  // The types are Node's own, so they follow the version of @types/node that a program uses.
  /** Options for `socket.bind()`, as in `node:dgram`. */
  export type BindOptions = node.BindOptions;
  /** The sender and size of a received datagram, as in `node:dgram`. */
  export type RemoteInfo = node.RemoteInfo;
  /** `'udp4'` or `'udp6'`. */
  export type SocketType = node.SocketType;
  /** The options of `node:dgram`, including those that only newer versions of Node have. */
  export type SocketOptions = node.SocketOptions & NewerOptions;
  export type Socket = node.Socket & NewerMethods;

  /**
   * A UDP socket with the interface of `node:dgram`, which receives and sends in batches. On the
   * portable transport it is Node's own.
   */
  export const Socket = (addon ? CallableSocket : NodeSocket) as SocketConstructor;

  /** Makes a UDP socket, as in `node:dgram`. `listener` is added for `'message'` events. */
  export function createSocket(
    type: SocketType | SocketOptions,
    listener?: MessageListener,
  ): Socket {
    return new Socket(type, listener);
  }
}

export = dgram;
