import type { Channel } from './channel';

/**
 * Calls `task` after `delay` ms, in the async context that the channel has by then. The timer does
 * not keep the process alive: that is for the channel to decide.
 */
export function schedule(channel: Channel, delay: number, task: () => void): NodeJS.Timeout {
  return setTimeout(() => channel.scope.runInAsyncScope(task), Math.ceil(delay)).unref();
}
