import { isUint8Array } from 'node:util/types';
import { ByteBuf } from '../buffer';
import { formatHexRows } from '../buffer/internal';
import {
  type Address,
  type ChannelHandler,
  type ChannelHandlerContext,
  type ChannelPromise,
  DatagramPacket,
} from '../channel';
import {
  callback,
  checkOptions,
  className,
  describe,
  integer,
  isAsync,
  oneOf,
  printable,
  type Rules,
  text,
  toError,
} from '../common';

/** Options for `new LoggingHandler()`. */
export interface LoggingHandlerOptions {
  /**
   * Called with each entry, which has several lines if it has a hex dump. `console.error` by
   * default.
   */
  readonly log?: (entry: string) => void;
  /** A label for the entries, to tell apart two handlers in one pipeline. */
  readonly name?: string;
  /** `'hexDump'`, the default, shows the bytes of a message. `'simple'` shows only their number. */
  readonly format?: 'hexDump' | 'simple';
  /** How many bytes of one message to show. 1024 by default. */
  readonly maxDumpBytes?: number;
}

const RULES: Rules<LoggingHandlerOptions> = {
  log: callback,
  name: text,
  format: oneOf('hexDump', 'simple'),
  maxDumpBytes: integer(0, 2 ** 24),
};

function formatAddress(address: Address | undefined): string {
  if (address?.path !== undefined) return address.path;
  if (address?.port === undefined) return '-';
  const { host = '*', port } = address;
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Logs every event and operation that passes it, and changes none. Control characters are escaped. */
export class LoggingHandler implements ChannelHandler {
  readonly sharable = true;
  readonly #log: (entry: string) => unknown;
  readonly #prefix: string;
  readonly #maxDumpBytes: number;

  /** One instance can serve many channels. Throws if an option is unknown or invalid. */
  constructor(options: LoggingHandlerOptions = {}) {
    const {
      log,
      name,
      format,
      maxDumpBytes = 1024,
    } = checkOptions(className(new.target), options, RULES);
    this.#log = log ?? ((entry) => console.error(entry));
    this.#prefix = name === undefined ? '' : `${name} `;
    this.#maxDumpBytes = format === 'simple' ? 0 : maxDumpBytes;
  }

  /** Logs the event, and passes it on. */
  channelRegistered(ctx: ChannelHandlerContext): void {
    this.#note(ctx, 'REGISTERED').fireChannelRegistered();
  }

  /** Logs the event, and passes it on. */
  channelUnregistered(ctx: ChannelHandlerContext): void {
    this.#note(ctx, 'UNREGISTERED').fireChannelUnregistered();
  }

  /** Logs the event, and passes it on. */
  channelActive(ctx: ChannelHandlerContext): void {
    this.#note(ctx, 'ACTIVE').fireChannelActive();
  }

  /** Logs the event, and passes it on. */
  channelInactive(ctx: ChannelHandlerContext): void {
    this.#note(ctx, 'INACTIVE').fireChannelInactive();
  }

  /** Logs the message without consuming it, and passes it on. */
  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    this.#note(ctx, 'READ', () => this.#formatMessage(message)).fireChannelRead(message);
  }

  /** Logs the event, and passes it on. */
  channelReadComplete(ctx: ChannelHandlerContext): void {
    this.#note(ctx, 'READ COMPLETE').fireChannelReadComplete();
  }

  /** Logs the event, and passes it on. */
  channelWritabilityChanged(ctx: ChannelHandlerContext): void {
    const detail = (): string[] => [ctx.channel.isWritable ? 'writable' : 'not writable'];
    this.#note(ctx, 'WRITABILITY CHANGED', detail).fireChannelWritabilityChanged();
  }

  /** Logs the event, and passes it on. */
  userEventTriggered(ctx: ChannelHandlerContext, event: unknown): void {
    this.#note(ctx, 'USER EVENT', () => this.#formatMessage(event)).fireUserEventTriggered(event);
  }

  /** Logs the error, and passes it on. */
  exceptionCaught(ctx: ChannelHandlerContext, error: Error): void {
    const detail = (): string[] => [`${error.name}: ${error.message}`];
    this.#note(ctx, 'EXCEPTION', detail).fireExceptionCaught(error);
  }

  /** Logs the operation, and passes it on. */
  bind(ctx: ChannelHandlerContext, address: Address, promise: ChannelPromise): void {
    this.#note(ctx, 'BIND', () => [formatAddress(address)]).bind(address, promise);
  }

  /** Logs the operation, and passes it on. */
  connect(ctx: ChannelHandlerContext, address: Address, promise: ChannelPromise): void {
    this.#note(ctx, 'CONNECT', () => [formatAddress(address)]).connect(address, promise);
  }

  /** Logs the operation, and passes it on. */
  disconnect(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.#note(ctx, 'DISCONNECT').disconnect(promise);
  }

  /** Logs the operation, and passes it on. */
  close(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.#note(ctx, 'CLOSE').close(promise);
  }

  /** Logs the operation, and passes it on. */
  closeOutput(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    // The library ends the output itself when the peer has finished, and the close follows.
    if (!ctx.channel.isInputShutdown) this.#note(ctx, 'CLOSE OUTPUT');
    ctx.closeOutput(promise);
  }

  /** Logs the operation, and passes it on. */
  deregister(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    this.#note(ctx, 'DEREGISTER').deregister(promise);
  }

  /** Logs the message without consuming it, and passes it on. */
  write(ctx: ChannelHandlerContext, message: unknown, promise: ChannelPromise): void {
    this.#note(ctx, 'WRITE', () => this.#formatMessage(message)).write(message, promise);
  }

  /** Logs the operation, and passes it on. */
  flush(ctx: ChannelHandlerContext): void {
    this.#note(ctx, 'FLUSH').flush();
  }

  /** Never throws: a fault in logging must not lose the event. Returns `ctx`. */
  #note(ctx: ChannelHandlerContext, event: string, detail?: () => string[]): ChannelHandlerContext {
    const complain = (error: unknown): void =>
      ctx.channel.warnOfFailure(
        'MILLRACE_HANDLER_FAILED',
        `${ctx.name} could not log ${event}`,
        toError(error),
      );
    try {
      const { id, localAddress, remoteAddress } = ctx.channel;
      const ends = `L:${formatAddress(localAddress)} R:${formatAddress(remoteAddress)}`;
      const [summary, ...rows] = detail?.() ?? [];
      const line = `${this.#prefix}[${id} ${ends}] ${event}${summary ? `: ${summary}` : ''}`;
      const result = this.#log([printable(line), ...rows].join('\n'));
      if (isAsync(result)) result.then(undefined, complain);
    } catch (error) {
      complain(error);
    }
    return ctx;
  }

  /** A summary, and then the lines of a dump. */
  #formatMessage(message: unknown): string[] {
    if (message instanceof DatagramPacket) {
      const { sender, recipient, content } = message as DatagramPacket;
      const [size, ...rows] = this.#formatMessage(content);
      return [`${formatAddress(sender)} > ${formatAddress(recipient)}, ${size}`, ...rows];
    }
    const isBuffer = message instanceof ByteBuf;
    if (!isBuffer && !isUint8Array(message)) return [describe(message)];
    if (isBuffer && message.refCnt === 0) return [describe(message)];
    const length = isBuffer ? message.readableBytes : message.length;
    const shown = Math.min(length, this.#maxDumpBytes);
    if (shown === 0) return [`${length}B`];
    const bytes = isBuffer
      ? message.toBuffer(message.readerIndex, shown)
      : Buffer.from(message.subarray(0, shown));
    const more = shown < length ? [`… ${length - shown} more bytes`] : [];
    return [`${length}B`, formatHexRows(bytes), ...more];
  }
}
