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
  reusePort?: boolean | undefined;
  receiveBlockList?: BlockList | undefined;
  sendBlockList?: BlockList | undefined;
}

interface NewerMethods {
  /** Binds before it returns, or throws. `address` must be an IP address. */
  bindSync(options?: { port?: number | undefined; address?: string | undefined }): AddressInfo;
  /** Connects before it returns, or throws. `address` must be an IP address. */
  connectSync(port: number, address?: string): void;
}

type MessageListener = Parameters<typeof node.createSocket>[1];

interface SocketConstructor extends Omit<typeof EventEmitter, 'prototype'> {
  new (type: dgram.SocketType | dgram.SocketOptions, listener?: MessageListener): dgram.Socket;
  readonly prototype: dgram.Socket;
}

namespace dgram {
  // The types are Node's own, so they follow the version of @types/node that a program uses.
  export type BindOptions = node.BindOptions;
  export type RemoteInfo = node.RemoteInfo;
  export type SocketType = node.SocketType;
  export type SocketOptions = node.SocketOptions & NewerOptions;
  export type Socket = node.Socket & NewerMethods;

  /**
   * A UDP socket with the interface of `node:dgram`, which receives and sends in batches. On the
   * portable transport it is Node's own.
   */
  export const Socket = (addon ? CallableSocket : NodeSocket) as SocketConstructor;

  /** `listener` is added for `'message'` events. */
  export function createSocket(
    type: SocketType | SocketOptions,
    listener?: MessageListener,
  ): Socket {
    return new Socket(type, listener);
  }
}

export = dgram;
