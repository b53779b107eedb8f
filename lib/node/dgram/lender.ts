// A socket that exists already, as a descriptor or in a cluster's primary, is obtained by Node's
// own module. That socket then only holds it: the reading and writing go through a duplicate.
import node, { type BindOptions, type Socket } from 'node:dgram';
import { UnsupportedOperationError } from '../../common';
import type { Options } from './arguments';

/** Taken now, since `millrace/dgram/register` replaces it. */
const { createSocket } = node;

interface NodeState {
  readonly handle?: { readonly fd: number; recvStop(): void };
}

export interface Borrower {
  /** Takes over `lender`, which has to be closed in the end. */
  onLent(lender: Socket, fd: number): void;
  onRefused(error: Error): void;
}

export function isClusterWorker(): boolean {
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- Loaded late, as Node does.
  return (require('node:cluster') as { isWorker: boolean }).isWorker;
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
    // Node has no public way to a socket's descriptor.
    const key = Object.getOwnPropertySymbols(lender).find((s) => s.description === 'state symbol');
    const handle = key && (Reflect.get(lender, key) as NodeState).handle;
    if (handle === undefined) {
      const advice = 'Bind with exclusive or reusePort, or use node:dgram';
      const problem = `A socket cannot be shared on Node ${process.version}`;
      return refuse(new UnsupportedOperationError(`${problem}. ${advice}`));
    }
    handle.recvStop();
    borrower.onLent(lender.unref(), handle.fd);
  });
  try {
    lender.bind(source);
  } catch (error) {
    if (!isLent) lender.close();
    throw error;
  }
}
