import type { AsyncResource } from 'node:async_hooks';
import type { ChannelOptions } from '../../../channel';
import type { BackendSocket, SocketOwner } from '../backend';
import { Socket } from './socket';
import { applyOption, readOption } from './socket-options';
import { type Family, Poll } from './tables';

/** A channel's socket. It watches for the events that its owner needs, and reports them. */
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
    // A peer that has closed may have sent a reply. Read it before the write that will fail.
    const isTroubled = (events & Poll.Trouble) !== 0;
    if (isTroubled && owner.wantsInput) owner.onReadable();
    if (this.awaitsRoom && events & (Poll.Out | Poll.Trouble)) {
      this.isBusy = false;
      owner.onWritable();
    }
    // Stop watching for unwanted input only when some arrives. This saves two system calls if
    // reading resumes before then.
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

  /** Waits until the socket is writable. Also used when the kernel's buffer is full. */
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
