import type { ByteBufAllocator } from '../buffer';
import type { Channel, DatagramPacket } from '../channel';
import type { DatagramChannel } from '../transport';
import {
  datagramSettings,
  SessionTable,
  type SessionUsage,
  transportOf,
} from '../transport/internal';
import { Connections } from './connections';
import { announceClose, type Endpoint, type Initializer } from './endpoint';
import type { Service } from './options';
import { UdpEndpoint } from './udp-endpoint';

/** These options are for the sessions alone. On the socket they would let one session stop the others. */
const NOT_FOR_THE_SOCKET = {
  autoRead: undefined,
  writeBufferWaterMark: undefined,
  maxPendingBytes: undefined,
};

/** A datagram takes at least this many bytes of a socket's receive buffer. */
const MIN_DATAGRAM_COST = 256;

/** One UDP socket of a server, with the sessions of its senders. */
export class SessionEndpoint implements Endpoint {
  readonly channel: DatagramChannel;
  readonly initializer: Initializer;
  private readonly socket: UdpEndpoint;
  private readonly sessions: Connections;
  private table: SessionTable | undefined = undefined;
  private sessionsEnded: Promise<void> | undefined = undefined;
  private socketEnded: Promise<void> | undefined = undefined;

  constructor(
    service: Service,
    losses: Float64Array,
    initializer: Initializer,
    accept: ((packet: DatagramPacket) => unknown) | undefined,
    usage: SessionUsage,
  ) {
    const sessions = (this.sessions = new Connections(losses, initializer));
    const options = { ...service.options, ...NOT_FOR_THE_SOCKET };
    this.socket = new UdpEndpoint({ ...service, options }, losses, ({ pipeline }) => {
      this.table = new SessionTable(this.channel, {
        ...service.sessions!,
        settings: datagramSettings(service.options),
        usage,
        accept,
        initializer: (session) => sessions.admit(session),
        onClose: (session) => sessions.noteClose(session),
      });
      pipeline.addLast(this.table);
    });
    ({ channel: this.channel, initializer: this.initializer } = this.socket);
  }

  allocators(): Iterable<ByteBufAllocator> {
    return new Set([this.channel.alloc, ...this.sessions.open().map(({ alloc }) => alloc)]);
  }

  /** The socket is read until the sessions have ended, since one may be waiting for a reply. */
  async drain(): Promise<void> {
    if (this.channel.isActive) await this.takeInWaiting();
    await this.endSessions(endSession);
    await this.endSocket();
  }

  /** Under a flood the socket is never empty, so this stops after as much as its buffer can hold. */
  private takeInWaiting(): Promise<void> {
    const { channel } = this;
    const limit = channel.getOption('recvBufferSize')! / MIN_DATAGRAM_COST;
    return new Promise((resolve) => {
      channel.closeFuture.listen(() => resolve());
      transportOf(channel).drain(limit, resolve);
    });
  }

  private endSessions(askToEnd: (session: Channel) => void): Promise<void> {
    if (this.table !== undefined) this.table.isRefusing = true;
    return (this.sessionsEnded ??= this.sessions.drain(askToEnd));
  }

  private endSocket(): Promise<void> {
    return (this.socketEnded ??= this.socket.drain());
  }

  async cutOff(): Promise<void> {
    void this.endSessions(announceClose);
    const sessionsRetired = this.sessions.cutOff();
    // The socket counts what it leaves unread only once its own close has begun.
    void this.endSocket();
    await Promise.all([this.socket.cutOff(), sessionsRetired]);
  }

  /** The drain has waited for the sessions' handlers already. */
  whenFinished(): Promise<void> {
    return Promise.resolve();
  }

  countLosses(): void {
    this.sessions.countLosses();
    this.socket.countLosses();
  }
}

/** No sender ever ends a session, so the server ends each, whatever its handlers do. */
function endSession(session: Channel): void {
  announceClose(session);
  session.core.scope.runInAsyncScope(() => session.end());
}
