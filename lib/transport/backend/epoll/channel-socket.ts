import type { AsyncResource } from 'node:async_hooks';
import type { ChannelOptions } from '../../../channel';
import type { BackendSocket, SocketOwner } from '../backend';
import { Socket } from './socket';
import { applyOption, readOption } from './socket-options';
import { type Family, Poll } from './tables';

/** A socket that serves a channel. It watches for what its owner waits for, and tells it. */
export class ChannelSocket extends Socket implements BackendSocket {
  isBusy = false;

  constructor(
    fd: number,
    family: Family,
    protected readonly owner: SocketOwner,
  ) {
    super(fd, family);
  }

  override get scope(): AsyncResource {
    return this.owner.core.scope;
  }

  setOption(name: keyof ChannelOptions, settings: ChannelOptions): void {
    applyOption(this, name, settings);
  }

  getOption(name: keyof ChannelOptions): unknown {
    return readOption(this, name);
  }

  override onReady(events: number): void {
    const { owner } = this;
    // A peer that has gone may have left an answer, which goes ahead of the write that will fail.
    const isTroubled = (events & Poll.Trouble) !== 0;
    if (isTroubled && owner.wantsInput) owner.onReadable();
    if (this.awaitsRoom && events & (Poll.Out | Poll.Trouble)) {
      this.isBusy = false;
      owner.onWritable();
    }
    // Input that is no longer wanted is dropped from the watch only when it next occurs, which
    // saves two system calls wherever reading stops and starts again in between.
    let wanted = isTroubled || events & Poll.In ? 0 : this.watched & Poll.In;
    if (!isTroubled && events & Poll.In && owner.wantsInput) {
      wanted = Poll.In;
      owner.onReadable();
    }
    this.watchFor(wanted | this.interest);
  }

  updateInterest(): void {
    this.watchFor(this.watched | this.interest);
  }

  /** Also for when the kernel has no room: either way the next step is that it is writable. */
  yieldTurn(): void {
    this.isBusy = true;
    this.updateInterest();
  }

  protected get awaitsRoom(): boolean {
    return this.isBusy;
  }

  private get interest(): number {
    if (this.fd < 0) return 0;
    return (this.owner.wantsInput ? Poll.In : 0) | (this.awaitsRoom ? Poll.Out : 0);
  }

  private watchFor(events: number): void {
    if (events === this.watched || this.fd < 0) return;
    try {
      this.watch(events);
    } catch (error) {
      this.owner.onFailure(error);
    }
  }
}
