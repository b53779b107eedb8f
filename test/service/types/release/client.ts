// A client that keeps a pool of connections, and has one call at a time on each.
import {
  type Address,
  Bootstrap,
  type ChannelHandler,
  type ChannelHandlerContext,
  FixedChannelPool,
  type SocketChannel,
} from 'millrace';
import { clientCodec, type Request, type Response } from './protocol';

const TIMEOUT = 5000;

/** Matches one connection's responses to its calls. After any error it closes the connection. */
class Exchange implements ChannelHandler<Response> {
  private ctx!: ChannelHandlerContext;
  private pending?: { id: number; resolve(value: Response): void; reject(error: Error): void };

  call(request: Request): Promise<Response> {
    const fail = (error: Error): void => this.exceptionCaught(this.ctx, error);
    const timer = setTimeout(() => fail(new Error(`No response within ${TIMEOUT} ms`)), TIMEOUT);
    return new Promise<Response>((resolve, reject) => {
      this.pending = { id: request.id, resolve, reject };
      this.ctx.writeAndFlush(request).addListener(({ cause }) => cause && fail(cause));
    }).finally(() => clearTimeout(timer));
  }

  handlerAdded(ctx: ChannelHandlerContext): void {
    this.ctx = ctx;
  }

  channelRead(_ctx: ChannelHandlerContext, response: Response): void {
    if (response.id !== this.pending?.id) throw new Error('A response came that is for no call');
    this.pending.resolve(response);
    this.pending = undefined;
  }

  channelInactive(): void {
    this.pending?.reject(new Error('The connection closed before the response came'));
  }

  exceptionCaught(ctx: ChannelHandlerContext, error: Error): void {
    this.pending?.reject(error);
    ctx.close();
  }
}

export class RpcClient {
  private readonly pool: FixedChannelPool<SocketChannel>;
  private lastId = 0;

  constructor(address: Address, maxConnections = 4) {
    const bootstrap = new Bootstrap({
      options: { connectTimeout: TIMEOUT },
      initializer: ({ pipeline }) => pipeline.addLast(...clientCodec(), new Exchange()),
    });
    this.pool = new FixedChannelPool({
      bootstrap,
      address,
      maxConnections,
      acquireTimeout: TIMEOUT,
      idleTimeout: 30_000,
    });
  }

  /**
   * A call whose connection fails may or may not have run, so allow `retries` only for a method
   * that is safe to repeat. An error from the server is never retried.
   */
  async call(method: string, argument: Buffer | string = '', retries = 0): Promise<Buffer> {
    const id = (this.lastId = (this.lastId + 1) >>> 0);
    const { failed, body } = await this.send({ id, method, body: Buffer.from(argument) }, retries);
    if (failed) throw new Error(body.toString());
    return body;
  }

  close(): Promise<void> {
    return this.pool.close();
  }

  private async send(request: Request, retries: number): Promise<Response> {
    try {
      return await this.pool.use(({ pipeline }) => {
        const exchange = pipeline.get(Exchange);
        if (exchange === undefined) throw new Error('The connection closed before the call');
        return exchange.call(request);
      });
    } catch (error) {
      if (retries === 0) throw error;
      return this.send(request, retries - 1);
    }
  }
}
