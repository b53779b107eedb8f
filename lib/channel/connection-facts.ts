// What the kernel knows about a connection.

/** The state of a TCP connection at one moment, from Linux's `TCP_INFO`. */
export interface TcpInfo {
  /** The smoothed round-trip time, in milliseconds with a fraction. */
  readonly roundTripTime: number;
  /** How far round trips stray from that on average, in milliseconds. */
  readonly roundTripVariation: number;
  /** How long the kernel now waits before it sends a segment again, in milliseconds. */
  readonly retransmitTimeout: number;
  /** The segments that have been sent again since the connection began. */
  readonly retransmits: number;
  /** The segments that have been sent, and that the peer has yet to acknowledge. */
  readonly unackedSegments: number;
  /** The bytes that wait in the kernel's buffer and have not been sent yet. */
  readonly notSentBytes: number;
  /** The most bytes of data that one outgoing segment carries. */
  readonly maxSegmentSize: number;
  /** How many bytes the kernel lets be in the network at once. */
  readonly congestionWindow: number;
  /** How many bytes the peer has said that it has room for. `undefined` before Linux 5.4. */
  readonly sendWindow: number | undefined;
  /** How many bytes this end has said that it has room for. `undefined` before Linux 6.2. */
  readonly receiveWindow: number | undefined;
  /** Whether the server accepted data in the connection's first packet. */
  readonly usedFastOpen: boolean;
}

/** The process at the other end of a Unix socket, as it was when it connected or began to listen. */
export interface PeerCredentials {
  /** The process id, or 0 if that process is in a PID namespace that this one cannot see. */
  readonly pid: number;
  /** The effective user id. */
  readonly uid: number;
  /** The effective group id. */
  readonly gid: number;
}
