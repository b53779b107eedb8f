export { acceptWebSocket, type AcceptWebSocketOptions } from './accept';
export type { CloseStatus } from './close-status';
export { connectWebSocket, type ConnectWebSocketOptions, type WebSocketClient } from './connect';
export { WebSocketHandshakeError, WebSocketProtocolError } from './errors';
export type { CompressionOptions, WebSocketOptions } from './options';
export type { WebSocketChain, WebSocketConnection } from './socket';
