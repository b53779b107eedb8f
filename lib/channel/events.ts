/**
 * The user event that follows the last byte from a peer that has finished sending, when
 * `allowHalfOpen` keeps the channel open for writing.
 */
export class ChannelInputShutdownEvent {
  /** The only instance, so an event can be compared to it with `===`. */
  static readonly INSTANCE = new ChannelInputShutdownEvent();

  private constructor() {}
}

/**
 * The user event that each channel of a server gets when `close()` begins. A TCP connection should
 * finish what it is doing and close, or it is cut off at the deadline.
 */
export class ServerClosingEvent {
  /** The only instance, so an event can be compared to it with `===`. */
  static readonly INSTANCE = new ServerClosingEvent();

  private constructor() {}
}

/**
 * The user event by which a handler says that it has sent bytes only to keep the connection alive, such
 * as a WebSocket's ping. They do not put off a chain's `idleTimeout`.
 */
export class KeepAliveEvent {
  constructor(
    /** How many of the channel's `sentBytes` they were. */
    readonly bytes: number,
  ) {}
}
