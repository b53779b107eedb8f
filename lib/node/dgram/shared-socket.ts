// A socket that exists already, as a descriptor or in a cluster's primary, is obtained by Node's
// own module. That socket then only holds it: the reading and writing go through a duplicate.
import node, { type BindOptions, type Socket } from 'node:dgram';
import { toError } from '../../common';
import { stopReading } from '../../transport/internal';
import type { Options } from './arguments';

/** Taken now, since `millrace/dgram/register` replaces it. */
const { createSocket } = node;

export interface SharedSocketCallbacks {
  /** Takes over `holder`, which has to be closed in the end. */
  onObtained(holder: Socket, fd: number): void;
  onError(error: Error): void;
}

/** Throws what Node's `bind` throws. For a descriptor, the callbacks run synchronously. */
export function obtainSharedSocket(
  options: Options,
  source: BindOptions,
  callbacks: SharedSocketCallbacks,
): void {
  const { type, reuseAddr, ipv6Only } = options;
  const holder = createSocket({ type, reuseAddr, ipv6Only });
  const refuse = (error: Error): void => {
    holder.close();
    callbacks.onError(error);
  };
  let isObtained = false;
  holder.once('error', refuse).once('listening', () => {
    isObtained = true;
    let fd: number;
    try {
      fd = stopReading(holder);
    } catch (error) {
      return refuse(toError(error));
    }
    callbacks.onObtained(holder.unref(), fd);
  });
  try {
    holder.bind(source);
  } catch (error) {
    if (!isObtained) holder.close();
    throw error;
  }
}
