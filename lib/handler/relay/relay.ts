import { Channel, ClosedChannelError, type ScheduledTask } from '../../channel';
import { checkOptions, IllegalStateError, InvalidArgumentError, milliseconds } from '../../common';
import { Activity } from './activity';
import { RelayHandler, type RelayOwner } from './relay-handler';

/** Options for {@link relay}. */
export interface RelayOptions {
  /** Ends both channels when no byte has moved for this many ms. 0, the default, is no limit. */
  readonly idleTimeout?: number;
}

/** The outcome of a {@link relay}. */
export interface RelayResult {
  /** How many bytes were read from `a` and written to `b`. */
  readonly aToB: number;
  /** How many bytes were read from `b` and written to `a`. */
  readonly bToA: number;
  /** The error that ended the relay, such as a reset or `idleTimeout`. It is not enumerable. */
  readonly cause?: Error;
}

// A relay cannot see where a request or a reply ends, so a closing server goes by silence, in ms.
/** After the upstream has sent the last bytes, which are taken for a whole reply. */
const QUIET_AFTER_REPLY = 500;
/** After the client has sent them. Many servers drop their reply once they see a half-close. */
const QUIET_AFTER_REQUEST = 1000;

/** What the two handlers of a relay share: its timers and its outcome. */
class Relay implements RelayOwner {
  readonly activity: Activity;
  cause: Error | undefined = undefined;
  isServerClosing = false;
  private readonly a: RelayHandler;
  private readonly b: RelayHandler;
  private remaining = 2;
  private lastReplies: ScheduledTask | undefined = undefined;

  constructor(
    a: Channel,
    b: Channel,
    idleTimeout: number,
    private readonly resolve: (result: RelayResult) => void,
  ) {
    this.activity = new Activity([a, b]);
    this.a = new RelayHandler(a, this);
    this.b = new RelayHandler(b, this);
    RelayHandler.join(this.a, this.b);
    if (idleTimeout === 0 || this.remaining < 2) return;
    this.activity.whenQuiet(this.a.ctx, idleTimeout, () => this.expire(idleTimeout));
  }

  serverClosing(client: RelayHandler): void {
    if (this.isServerClosing || this.remaining < 2) return;
    this.isServerClosing = true;
    if (client.isStream) return this.awaitSilence(client);
    // A server ends its sessions at once, and only unfinished work lets their last replies through.
    client.beginWork();
    this.lastReplies = client.ctx.schedule(this.quietTime(client), () => this.end());
  }

  channelClosed(): void {
    // The other channel is ending by now, and its `drainTimeout` limits that.
    this.activity.cancel();
    this.lastReplies?.cancel();
    if (--this.remaining > 0) return;
    const { a, b, cause } = this;
    a.endWork();
    b.endWork();
    const result = { aToB: a.forwardedBytes, bToA: b.forwardedBytes };
    this.resolve(cause ? Object.defineProperty(result, 'cause', { value: cause }) : result);
  }

  private quietTime({ channel }: RelayHandler): number {
    return this.activity.lastSource === channel ? QUIET_AFTER_REQUEST : QUIET_AFTER_REPLY;
  }

  /** The first silence half-closes the upstream. One that stays open is left, unless it owes a reply. */
  private awaitSilence(client: RelayHandler): void {
    const { activity } = this;
    const time = this.quietTime(client);
    activity.whenQuiet(client.ctx, time, () => {
      const isSilent = !activity.hasUnsent && this.quietTime(client) <= time;
      if (isSilent && !client.isInputCut) client.cutInput();
      else if (isSilent && activity.lastSource !== client.channel) return this.end();
      if (this.remaining === 2) this.awaitSilence(client);
    });
  }

  private expire(timeout: number): void {
    const error = new ClosedChannelError(`No byte has moved within idleTimeout, ${timeout} ms`);
    this.cause ??= error;
    if (!this.activity.hasUnsent) return this.end();
    this.a.channel.reset(error);
    this.b.channel.reset(error);
  }

  private end(): void {
    this.a.end();
    this.b.end();
  }
}

function checkChannel(name: string, channel: Channel): void {
  if (!(channel instanceof Channel)) throw new InvalidArgumentError(name, 'a channel', channel);
  const { stream, datagrams } = channel.capabilities;
  if (!stream && channel.isActive && channel.remoteAddress === undefined) {
    const expected = datagrams ? 'a datagram channel that is connected' : 'a connection';
    throw new InvalidArgumentError(name, expected, channel);
  }
  if (channel.isOpen && channel.pipeline.get(RelayHandler)) {
    throw new IllegalStateError(`Channel ${channel.id} is part of a relay already`);
  }
}

/**
 * Writes what each channel reads to the other, and resolves when both have closed. It joins two
 * streams, or two channels of datagrams that have one peer each. Back-pressure, a half-close and a
 * reset pass through. It starts both channels reading, and can be awaited in an initializer.
 *
 * It rejects only for its arguments. An error of a connection becomes the result's `cause`.
 *
 * - A reset follows the bytes before it, as far as the peer has room for them. A Unix socket has no
 *   reset, and just closes. On the portable transport, a reset right behind data can arrive as a
 *   plain end.
 * - A peer that had finished sending before it failed has its bytes delivered. If some were still
 *   on their way, a plain end follows them.
 * - A peer that has stopped reading is noticed within twice `idleTimeout`.
 * - Once one channel has closed, `drainTimeout` limits the wait for a peer that has stopped
 *   reading.
 */
export function relay(a: Channel, b: Channel, options: RelayOptions = {}): Promise<RelayResult> {
  return new Promise((resolve) => {
    checkChannel('a', a);
    checkChannel('b', b);
    if (a === b) throw new InvalidArgumentError('b', 'another channel than a', b);
    if (a.capabilities.stream !== b.capabilities.stream) {
      const expected = a.capabilities.stream ? 'a stream' : 'a channel of datagrams';
      throw new InvalidArgumentError('b', `${expected}, as a is`, b);
    }
    const { idleTimeout = 0 } = checkOptions('relay', options, { idleTimeout: milliseconds });
    new Relay(a, b, idleTimeout, resolve);
  });
}
