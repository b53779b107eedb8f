// The two handlers that every pipeline has. They keep no state, so all pipelines share them.
import { release } from '../../buffer';
import { className, isDeparture, warn } from '../../common';
import type { ChannelCore } from '../core';
import type { DatagramTransport } from '../transport-interface';
import type { ChannelHandler } from './handler';

/** Before a change of address, which a flush that waits must not be sent under. */
function afterWaiting({ output, transport }: ChannelCore): ChannelCore['transport'] {
  output.sendWaiting();
  return transport;
}

/** Hands outbound operations to the channel's core and its transport. */
export const HEAD: ChannelHandler = {
  bind: ({ core }, address, promise) => core.transport.bind(address, promise),
  connect: ({ core }, address, promise) => afterWaiting(core).connect(address, promise),
  disconnect: ({ core }, promise) => (afterWaiting(core) as DatagramTransport).disconnect(promise),
  close: ({ core }, promise) =>
    core.shutdownIfAny ? core.shutdownIfAny.close(promise) : core.close(undefined, promise),
  closeOutput: ({ core }, promise) => core.shutdown.halfClose.enqueue(promise),
  deregister: ({ core }, promise) => core.deregister(promise),
  read: ({ core }) => core.input.request(),
  write: ({ core }, message, promise) => core.output.write(message, promise),
  flush: ({ core }) => core.output.flush(),
};

const ignore = (): void => {};

/** Ends the inbound events that no handler has kept. */
export const TAIL: ChannelHandler = {
  channelRegistered: ignore,
  channelUnregistered: ignore,
  channelActive: ignore,
  channelInactive: ignore,
  channelReadComplete: ignore,
  channelWritabilityChanged: ignore,
  channelReadingChanged: ignore,
  channelInputClosed: ({ core }, cause) => core.shutdown.endInput(cause),
  userEventTriggered: (_ctx, event) => release(event),
  channelRead: (_ctx, message) => release(message),
  exceptionCaught({ channel, core }, error) {
    // Many peers answer a closing handshake by dropping the connection.
    if (core.input.hasClosingHandshake && core.isEnding && isDeparture(error)) return;
    const summary = `No handler of ${className(channel)} ${channel.id} took an error`;
    warn('MILLRACE_UNHANDLED_ERROR', summary, error);
  },
};
