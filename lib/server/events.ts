/**
 * The user event that each channel of a server gets when `close()` begins. A TCP connection should
 * finish what it is doing and close, or it is cut off at the deadline.
 */
export class ServerClosingEvent {
  static readonly INSTANCE = new ServerClosingEvent();

  private constructor() {}
}
