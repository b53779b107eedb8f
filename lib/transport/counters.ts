// A socket's statistics. They are kept in a typed array, so that they can be in shared memory and
// outlive a worker that dies.

/** The counts of one datagram socket. */
export interface DatagramStats {
  /** Datagrams given to the pipeline. */
  readonly received: number;
  /** Datagrams that the kernel has taken to send. */
  readonly sent: number;
  /** The bytes of the datagrams in `received`. */
  readonly receivedBytes: number;
  /** The bytes of the datagrams in `sent`. */
  readonly sentBytes: number;
  /** Packets that the kernel dropped, mostly because the receive buffer was full. */
  readonly kernelDrops: number;
  /** Datagrams dropped for being longer than `maxDatagramSize`. */
  readonly truncated: number;
  /** Datagrams that were read but dropped, because memory ran out or the channel closed. */
  readonly discarded: number;
  /** Writes that failed because the kernel refused them, or the recipient could not be found. */
  readonly sendErrors: number;
}

/** The counts of one socket of `bindUdpSessions`, and of its sessions. */
export interface UdpSessionStats extends DatagramStats {
  /** Sessions that are open now. */
  readonly sessions: number;
  /** Sessions that have been opened so far. */
  readonly accepted: number;
  /** Sessions that `idleTimeout` has ended. */
  readonly expired: number;
  /** Datagrams of newcomers that got no session: for `maxSessions`, from `accept`, or at the close. */
  readonly refused: number;
  /** Datagrams of newcomers that `accept` has answered with bytes. They are not in `refused`. */
  readonly challenged: number;
  /** Datagrams that a session has dropped, because it was busy or ending. */
  readonly dropped: number;
}

/** The counts of one listening socket and its connections. */
export interface ListenerStats {
  /** Connections given to the pipeline so far. */
  readonly accepted: number;
  /** Connections that are open now. */
  readonly connections: number;
  /** The bytes read from all the connections. */
  readonly receivedBytes: number;
  /** The bytes that the kernel has taken to send on all the connections. */
  readonly sentBytes: number;
  /** Failures to accept a connection, as when the process has no descriptor left. */
  readonly acceptErrors: number;
  /** Connections that were closed at once because of `maxConnections`. Absent without that option. */
  readonly refused?: number;
}

// Not marked as internal, because an incremental build would then keep stale inlined values.
export const enum Counter {
  ReceivedBytes,
  SentBytes,
  Received,
  Sent,
  KernelDrops,
  /** The kernel's drop count at the last reading. It carries over to the socket's next channel. */
  DropsSeen,
  Truncated,
  Discarded,
  SendErrors,
  Accepted,
  /** Open connections, or open sessions. */
  Connections,
  AcceptErrors,
  Refused,
  Expired,
  Challenged,
  Dropped,
  Count,
}

export function datagramStats(counters: Float64Array): DatagramStats {
  return {
    received: counters[Counter.Received],
    sent: counters[Counter.Sent],
    receivedBytes: counters[Counter.ReceivedBytes],
    sentBytes: counters[Counter.SentBytes],
    kernelDrops: counters[Counter.KernelDrops],
    truncated: counters[Counter.Truncated],
    discarded: counters[Counter.Discarded],
    sendErrors: counters[Counter.SendErrors],
  };
}

export function sessionStats(counters: Float64Array): UdpSessionStats {
  return {
    ...datagramStats(counters),
    sessions: counters[Counter.Connections],
    accepted: counters[Counter.Accepted],
    expired: counters[Counter.Expired],
    refused: counters[Counter.Refused],
    challenged: counters[Counter.Challenged],
    dropped: counters[Counter.Dropped],
  };
}

export function listenerStats(counters: Float64Array, hasLimit: boolean): ListenerStats {
  const refused = counters[Counter.Refused];
  return {
    accepted: counters[Counter.Accepted],
    connections: counters[Counter.Connections],
    receivedBytes: counters[Counter.ReceivedBytes],
    sentBytes: counters[Counter.SentBytes],
    acceptErrors: counters[Counter.AcceptErrors],
    ...((hasLimit || refused > 0) && { refused }),
  };
}
