import dgram from './dgram.js';

export type { BindOptions, RemoteInfo, SocketOptions, SocketType } from './dgram.js';
export type Socket = dgram.Socket;
export const Socket: typeof dgram.Socket = dgram.Socket;
export const createSocket: typeof dgram.createSocket = dgram.createSocket;
export default dgram;
