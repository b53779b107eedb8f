/**
 * The user event for the end of a stream's input, after its last byte, where `allowHalfOpen` keeps
 * the channel open for writing.
 */
export class ChannelInputShutdownEvent {
  static readonly INSTANCE = new ChannelInputShutdownEvent();

  private constructor() {}
}
