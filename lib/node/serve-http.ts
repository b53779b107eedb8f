import type { Http2Session } from 'node:http2';
import type { Server } from 'node:net';
import { type Channel, ServerClosingEvent } from '../channel';
import { afterWaitingInput, InvalidArgumentError } from '../common';
import { TlsHandler } from '../handler';
import { type ChannelDuplex, toDuplex } from './duplex';
import { Http1Connection } from './http1-connection';

const started = new WeakSet<Server>();

/**
 * Gives a connection to a server of `node:http`, `node:https` or `node:http2`, which need not listen
 * itself. Call it in the initializer, after adding any `TlsHandler`. When the channel's server
 * closes, the connection finishes its requests and ends.
 *
 * Returns the stream that `server` sees as the socket.
 */
export function serveHttp(channel: Channel, server: Server): ChannelDuplex {
  if (typeof (server as Partial<Server> | null | undefined)?.listen !== 'function') {
    throw new InvalidArgumentError('server', 'a server of node:http, https or http2', server);
  }
  // Node's own sockets have this property, and the fallback from HTTP/2 to HTTP/1 reads it.
  const socket = Object.assign(toDuplex(channel), { server });
  if (!server.listening && !started.has(server)) {
    started.add(server);
    // Node starts to enforce headersTimeout and requestTimeout on this event.
    server.emit('listening');
  }

  let connection: { close(): void } = { close: () => socket.destroy() };
  channel.pipeline.addLast({
    userEventTriggered(ctx, event) {
      // A request that has reached the kernel is still served.
      if (event instanceof ServerClosingEvent) afterWaitingInput(() => connection.close());
      ctx.fireUserEventTriggered(event);
    },
  });

  const tls = channel.pipeline.get(TlsHandler);
  if (tls === undefined) {
    connection = handOver(socket, server);
    return socket;
  }
  const reportHandshake = (error: Error): void => void server.emit('tlsClientError', error, socket);
  socket.on('error', reportHandshake);
  // The server reads `alpnProtocol` at once, so it must wait for the handshake.
  tls.handshakeFuture.addListener(({ cause }) => {
    if (cause === undefined) connection = handOver(socket.off('error', reportHandshake), server);
  });
  return socket;
}

/** Returns the object that ends the connection gracefully, in the protocol that the server chose. */
function handOver(socket: ChannelDuplex, server: Server): { close(): void } {
  let session: Http2Session | undefined;
  const noteSession = (made: Http2Session): void => void (session = made);
  // A secure server would start a second TLS handshake on 'connection'.
  const isSecure = server.listenerCount('secureConnection') > 0;
  server.on('session', noteSession);
  try {
    server.emit(isSecure ? 'secureConnection' : 'connection', socket);
  } finally {
    server.off('session', noteSession);
  }
  return session ?? new Http1Connection(socket);
}
