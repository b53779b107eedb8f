import { type AddressInfo, createServer, type ListenOptions, type Socket } from 'node:net';
import type { Resolved } from '../../address';
import {
  type Accepted,
  type Done,
  isFailure,
  type ListenerSocket,
  type Port,
  type SocketOwner,
  type StreamSocket,
} from '../backend';
import type { ClusterBinding } from '../../sharing/cluster-binding';
import { fromText, UNKNOWN, UNNAMED } from './addresses';
import { bindFailure, sharingOptions } from './binding';
import { reworded } from './errors';
import { QueuedSocket } from './queued-socket';
import { NodeStream } from './stream-socket';

const ignore = (): void => {};

export class NodeListener extends QueuedSocket<Socket> implements ListenerSocket, Port {
  readonly isBusy = false;
  protected readonly server = createServer({ allowHalfOpen: true, pauseOnConnect: true });
  private local: Resolved = UNKNOWN;

  get port(): Port {
    return this;
  }

  listen(local: Resolved, cluster: ClusterBinding | undefined, done: Done<ListenerSocket>): void {
    const { server } = this;
    const { settings } = this.owner.core;
    const where: ListenOptions =
      local.family === 'Unix'
        ? { path: local.path }
        : { host: local.host, port: local.port, ...sharingOptions(local, settings) };
    cluster?.interceptClose(server);
    this.start({ ...where, exclusive: !cluster }, (error) => {
      if (error) return done(bindFailure(error, local, settings));
      const { port } = server.address() as AddressInfo;
      this.local = local.family === 'Unix' ? local : local.withPort(port);
      done(this);
    });
  }

  /** `name` is a Unix socket's path, which Node does not report. */
  adopt(fd: number, name: Resolved | undefined, done: Done<ListenerSocket>): void {
    this.start({ fd }, (error) => {
      if (error) return done(error);
      const own = name ? undefined : (this.server.address() as AddressInfo);
      this.local = name ?? fromText(own!.address, own!.port)!;
      done(this);
    });
  }

  private start(where: ListenOptions | { fd: number }, done: Done): void {
    const { server } = this;
    const { backlog } = this.owner.core.settings;
    const fail = (error: Error): void => {
      this.close();
      done(error);
    };
    const succeed = (): void => {
      server.off('error', fail);
      server.on('error', (error) => this.arriveUnlessWaiting(reworded(error, 'accept')));
      done();
    };
    server.on('error', fail);
    server.on('connection', (socket) => this.onConnection(socket));
    if ('fd' in where) server.listen(where, backlog, succeed);
    else server.listen({ ...where, backlog }, succeed);
  }

  private onConnection(socket: Socket): void {
    this.arrivals++;
    socket.on('error', ignore);
    if (this.isClosed || this.queue.length > this.owner.core.settings.backlog!) socket.destroy();
    else this.arrive(socket);
  }

  accept(): Accepted | Error | undefined {
    const socket = this.queue.shift();
    if (socket === undefined || isFailure(socket)) return socket;
    const { local } = this;
    // A peer that has reset the connection has no address, but what it has sent can be read.
    const peer =
      local.family === 'Unix'
        ? UNNAMED
        : (fromText(socket.remoteAddress, socket.remotePort) ?? UNKNOWN);
    return {
      peer,
      open: (owner) => this.serve(socket, owner, peer),
      refuse: () => socket.destroy(),
    };
  }

  protected serve(socket: Socket, owner: SocketOwner, peer: Resolved): StreamSocket {
    return new NodeStream(socket, owner, this.local, peer).prepare();
  }

  localAddress(): Resolved {
    return this.local;
  }

  peerAddress(): undefined {
    return undefined;
  }

  setOption(): void {}

  reference(isReferenced: boolean): void {
    if (isReferenced) this.server.ref();
    else this.server.unref();
  }

  waiting(): number {
    return this.queue.length;
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    for (let socket; (socket = this.queue.shift()) !== undefined;) {
      if (!isFailure(socket)) socket.destroy();
    }
    this.server.close();
  }
}
