// A socket that exists already, as a descriptor or in a cluster's primary, is obtained by Node's
// own module. That socket then only holds it: the reading and writing go through a duplicate.
import node, { type BindOptions, type Socket } from 'node:dgram';
import { toError } from '../../common';
import { silence } from '../../transport/internal';
import type { Options } from './arguments';

/** Taken now, since `millrace/dgram/register` replaces it. */
const { createSocket } = node;

export interface Borrower {
  /** Takes over `lender`, which has to be closed in the end. */
  onLent(lender: Socket, fd: number): void;
  onRefused(error: Error): void;
}

/** Throws what Node's `bind` throws. For a descriptor the borrower is called before it returns. */
export function borrow(options: Options, source: BindOptions, borrower: Borrower): void {
  const { type, reuseAddr, ipv6Only } = options;
  const lender = createSocket({ type, reuseAddr, ipv6Only });
  const refuse = (error: Error): void => {
    lender.close();
    borrower.onRefused(error);
  };
  let isLent = false;
  lender.once('error', refuse).once('listening', () => {
    isLent = true;
    let fd: number;
    try {
      fd = silence(lender);
    } catch (error) {
      return refuse(toError(error));
    }
    borrower.onLent(lender.unref(), fd);
  });
  try {
    lender.bind(source);
  } catch (error) {
    if (!isLent) lender.close();
    throw error;
  }
}
