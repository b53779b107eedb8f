import { isUint8Array } from 'node:util/types';
import { ByteBuf } from '../buffer';
import { releaseIfLive } from '../buffer/internal';
import { callback, checkOptions, InvalidArgumentError, isBody, type Rules } from '../common';
import { Channel } from './channel';
import { DatagramPacket } from './datagram-packet';
import { FileRegion } from './outbound/file-region';
import { flushes } from './outbound/flush-scheduler';
import { pooledCopy } from './outbound/pooled-copy';
import { share } from './outbound/shared-message';
import type { ChannelFuture } from './future/future';
import { ChannelGroupFuture } from './future/group-future';

/** Which members of a {@link ChannelGroup} an operation is for. */
export interface ChannelGroupOptions<Member extends Channel = Channel> {
  /** Is asked about each member before anything is done. By default all take part. */
  readonly filter?: (channel: Member) => boolean;
}

const RULES: Rules<ChannelGroupOptions> = { filter: callback };

/** The groups that each channel is in. One listener serves them all, since none can be removed. */
const memberships = new WeakMap<Channel, Set<Set<Channel>>>();

function membershipsOf(channel: Channel): Set<Set<Channel>> {
  const known = memberships.get(channel);
  if (known !== undefined) return known;
  const groups = new Set<Set<Channel>>();
  memberships.set(channel, groups);
  channel.closeFuture.listen(() => {
    for (const members of groups) members.delete(channel);
    groups.clear();
  });
  return groups;
}

/** The members would each get some of a stream's chunks. */
function checkSharable(message: unknown): void {
  if (!isBody(message) || message instanceof FileRegion) return;
  throw new InvalidArgumentError("A group's message", 'a chunk and not a whole stream', message);
}

/** Whether the socket of `channel` would make its own copy of `message`, in pooled memory. */
function wouldCopy(channel: Channel, message: unknown): message is ByteBuf | Uint8Array | string {
  if (!channel.capabilities.socket) return false;
  if (message instanceof ByteBuf) return !message.isDirect;
  // A handler must be given the type that was written.
  return (typeof message === 'string' || isUint8Array(message)) && !channel.pipeline.handlesWrites;
}

/**
 * A set of open channels, to write to or to close together. A channel that closes leaves by itself,
 * and may be in any number of groups. A group belongs to one thread, as its channels do.
 */
export class ChannelGroup<Member extends Channel = Channel> implements Iterable<Member> {
  readonly #members = new Set<Member>();

  /** How many members it has. */
  get size(): number {
    return this.#members.size;
  }

  /**
   * Makes `channel` a member, unless it is closed.
   *
   * A channel that is added during a broadcast misses that broadcast.
   */
  add(channel: Member): this {
    if (!(channel instanceof Channel)) {
      throw new InvalidArgumentError('channel', 'a Channel', channel);
    }
    if (channel.isOpen) membershipsOf(channel).add(this.#members.add(channel));
    return this;
  }

  /** Takes `channel` out, and leaves it open. Returns whether it was a member. */
  delete(channel: Member): boolean {
    memberships.get(channel)?.delete(this.#members);
    return this.#members.delete(channel);
  }

  /** Whether `channel` is a member. */
  has(channel: Member): boolean {
    return this.#members.has(channel);
  }

  /** The members, in the order that they were added. */
  [Symbol.iterator](): IterableIterator<Member> {
    return this.#members.values();
  }

  /**
   * Writes `message` through each member's pipeline, and flushes them all with shared system calls.
   * The members share a buffer's memory. Takes ownership of `message`, whatever the outcome.
   */
  writeAndFlush(
    message: unknown,
    options?: ChannelGroupOptions<Member>,
  ): ChannelGroupFuture<Member> {
    let copy: ByteBuf | undefined;
    const write = (member: Member): ChannelFuture => {
      try {
        const sent = wouldCopy(member, message)
          ? (copy ??= pooledCopy(message, member.alloc, 'a write to a group'))
          : message;
        return member.writeAndFlush(share(sent));
      } catch (error) {
        return member.newPromise().setFailure(error);
      }
    };
    try {
      const members = this.#select('ChannelGroup.writeAndFlush', options);
      checkSharable(message);
      // Whoever has retained a buffer may refill it when this returns, so its flushes cannot wait.
      const bytes = message instanceof DatagramPacket ? message.content : message;
      const isKept = bytes instanceof ByteBuf && bytes.refCnt > 1 && bytes.unwrap() === undefined;
      return new ChannelGroupFuture(flushes.join(() => members.map(write), !isKept));
    } finally {
      copy?.release();
      releaseIfLive(message);
    }
  }

  /** Closes each member, as `channel.close()` does. The group can be used again. */
  close(options?: ChannelGroupOptions<Member>): ChannelGroupFuture<Member> {
    const members = this.#select('ChannelGroup.close', options);
    return new ChannelGroupFuture(members.map((member) => member.close()));
  }

  /** A list of its own, since handlers may change the group while it is worked through. */
  #select(owner: string, options: ChannelGroupOptions<Member> = {}): Member[] {
    const { filter } = checkOptions(owner, options, RULES);
    const members = [...this.#members];
    return filter === undefined ? members : members.filter((member) => filter(member));
  }
}
