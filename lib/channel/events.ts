/**
 * The user event for the end of a stream's input, after its last byte, where `allowHalfOpen` keeps
 * the channel open for writing.
 */
export class ChannelInputShutdownEvent {
  static readonly INSTANCE = new ChannelInputShutdownEvent();

  private constructor() {}
}

/**
 * The user event that each channel of a server gets when `close()` begins. A TCP connection should
 * finish what it is doing and close, or it is cut off at the deadline.
 */
export class ServerClosingEvent {
  static readonly INSTANCE = new ServerClosingEvent();

  private constructor() {}
}
