import { nextTurn } from '../common';
import type {
  ByteBuf,
  Channel,
  StreamWritable,
  ChannelHandler,
  ChannelHandlerContext,
  ChannelPromise,
} from '../index';
import type { WebSocketChain } from './socket';

/**
 * Keeps messages until a chain has a step that takes them, since the program may await something
 * first. Control frames are answered meanwhile, up to the first message.
 */
export class EarlyMessages implements ChannelHandler {
  private ctx!: ChannelHandlerContext;
  /** The last handler that is known not to be the chain's end. */
  private lastStep: ChannelHandler | undefined = this;

  /** `isBeingBuilt`: a function is building the chain, and `leave` is called when it has finished. */
  constructor(private readonly isBeingBuilt: boolean) {}

  handlerAdded(ctx: ChannelHandlerContext): void {
    this.ctx = ctx;
  }

  channelRead(ctx: ChannelHandlerContext, message: unknown): void {
    // Given to this handler again, the message waits in the pipeline's own queue.
    ctx.holdMessages();
    const { names } = ctx.pipeline;
    ctx.pipeline.context(names[names.indexOf(ctx.name) - 1])!.fireChannelRead(message);
    // The program may add its handlers to the pipeline, or iterate the channel.
    nextTurn(() => ctx.pipeline.last() === this.lastStep || this.isBeingBuilt || this.leave());
  }

  closeOutput(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    ctx.closeOutput(promise);
    this.leave();
  }

  close(ctx: ChannelHandlerContext, promise: ChannelPromise): void {
    ctx.close(promise);
    this.leave();
  }

  /** Passes the messages on. It does so later, so that the program's present statement ends first. */
  leave(): void {
    const { ctx } = this;
    void Promise.resolve().then(() => ctx.run(() => ctx.isRemoved || ctx.pipeline.remove(this)));
  }

  /** Joins the pipeline, and starts a chain whose steps tell this handler when it can leave. */
  startChain(channel: Channel): WebSocketChain {
    channel.pipeline.addLast(this);
    const chain: WebSocketChain = channel.chain<string | ByteBuf, StreamWritable>();
    const step =
      (name: Exclude<keyof WebSocketChain, 'channel'>, isEnd: boolean) =>
      (...args: unknown[]): unknown => {
        // eslint-disable-next-line @typescript-eslint/unbound-method -- It is called on the chain.
        const result: unknown = Reflect.apply(chain[name], chain, args);
        if (isEnd) this.leave();
        else this.lastStep = channel.pipeline.last();
        return result === chain ? watched : result;
      };
    const watched = {
      channel,
      add: step('add', !this.isBeingBuilt),
      map: step('map', false),
      receive: step('receive', true),
      respond: step('respond', true),
      requester: step('requester', true),
    } as WebSocketChain;
    return watched;
  }
}
