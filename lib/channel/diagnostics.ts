// The diagnostics_channel events. Each costs one check while nobody subscribes.
import { channel as topic, type Channel as Topic } from 'node:diagnostics_channel';
import type { Channel } from './channel';

export const BOUND = topic('millrace:bind');
export const CONNECTED = topic('millrace:connect');
export const CLOSED = topic('millrace:close');
const FAILED = topic('millrace:error');

/** An error is met again at each handler that forwards it. */
const published = new WeakSet<Error>();

export function publish(event: Topic, channel: Channel): void {
  if (event.hasSubscribers) event.publish({ channel });
}

export function publishError(channel: Channel, error: Error): void {
  if (!FAILED.hasSubscribers || published.has(error)) return;
  published.add(error);
  FAILED.publish({ channel, error });
}
