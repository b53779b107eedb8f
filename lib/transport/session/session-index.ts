import type { IpAddress } from '../address';

/** What a {@link SessionIndex} keeps in each session, so that it needs no object of its own for one. */
export interface Indexed<Session> {
  readonly sender: IpAddress;
  /** The local address that the sender's datagrams come to. */
  readonly recipient: IpAddress;
  sameHash: Session | undefined;
}

function isSameHost(a: IpAddress, b: IpAddress): boolean {
  if (a.first !== b.first || a.family !== b.family) return false;
  if (a.family === 'IPv4') return true;
  return (
    a.second === b.second && a.third === b.third && a.fourth === b.fourth && a.scope === b.scope
  );
}

/**
 * Finds a session by its two addresses. It hashes their words, because a string as the key would
 * have to be built for every datagram.
 */
export class SessionIndex<Session extends Indexed<Session>> {
  private readonly buckets = new Map<number, Session>();
  /** A secret factor for every 16 bits of the key, so that senders cannot choose to collide. */
  private readonly factors = crypto.getRandomValues(new Int32Array(17));

  find(sender: IpAddress, recipient: IpAddress): Session | undefined {
    let session = this.buckets.get(this.hash(sender, recipient));
    for (; session !== undefined; session = session.sameHash) {
      const isSameSender =
        session.sender.port === sender.port && isSameHost(session.sender, sender);
      if (isSameSender && isSameHost(session.recipient, recipient)) break;
    }
    return session;
  }

  add(session: Session): void {
    const hash = this.hash(session.sender, session.recipient);
    session.sameHash = this.buckets.get(hash);
    this.buckets.set(hash, session);
  }

  /** The session must be in the index. */
  delete(session: Session): void {
    const hash = this.hash(session.sender, session.recipient);
    const { sameHash } = session;
    let before = this.buckets.get(hash)!;
    session.sameHash = undefined;
    if (before !== session) {
      while (before.sameHash !== session) before = before.sameHash!;
      before.sameHash = sameHash;
    } else if (sameHash === undefined) {
      this.buckets.delete(hash);
    } else {
      this.buckets.set(hash, sameHash);
    }
  }

  /** It has 30 bits, which V8 holds without an allocation. */
  private hash(sender: IpAddress, recipient: IpAddress): number {
    const port = Math.imul(sender.port, this.factors[16]);
    return (port + this.hashHost(sender, 0) + this.hashHost(recipient, 8)) >> 2;
  }

  private hashHost(host: IpAddress, at: number): number {
    const first = this.hashWord(host.first, at);
    if (host.family === 'IPv4') return first;
    const middle = this.hashWord(host.second, at + 2) + this.hashWord(host.third, at + 4);
    return (first + middle + this.hashWord(host.fourth, at + 6)) | 0;
  }

  private hashWord(word: number, at: number): number {
    const { factors } = this;
    return (Math.imul(word & 0xffff, factors[at]) + Math.imul(word >>> 16, factors[at + 1])) | 0;
  }
}
