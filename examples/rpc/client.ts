// A client that keeps a pool of connections, and has one call at a time on each.
import { type Address, Bootstrap, FixedChannelPool, perChannel } from 'millrace';
import { clientCodec, type Request, type Response } from './protocol';

const TIMEOUT = 5000;

const requesterOf = perChannel((channel) => {
  channel.pipeline.addLast(...clientCodec());
  return channel.chain<Response, Request>().requester({
    key: { ofRequest: ({ id }) => id, ofResponse: ({ id }) => id },
    timeout: TIMEOUT,
  });
});

export class RpcClient {
  private readonly pool: FixedChannelPool;
  private lastId = 0;

  constructor(address: Address, maxConnections = 4) {
    this.pool = new FixedChannelPool({
      bootstrap: new Bootstrap({ options: { connectTimeout: TIMEOUT }, initializer: requesterOf }),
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

  private async send(request: Request, retries: number, retry = false): Promise<Response> {
    try {
      return await this.pool.use((channel) => requesterOf(channel).request(request, { retry }));
    } catch (error) {
      if (retries === 0) throw error;
      // The id stays the same, so a late reply to an earlier attempt will do.
      return this.send(request, retries - 1, true);
    }
  }
}
