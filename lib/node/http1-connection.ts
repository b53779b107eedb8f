import { subscribe } from 'node:diagnostics_channel';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { ChannelDuplex } from './duplex';

interface RequestStart {
  readonly socket: object;
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
}

const connections = new WeakMap<object, Http1Connection>();
let isSubscribed = false;

/**
 * Follows the requests that `node:http` serves on one stream, to end the stream between two of them.
 * Node's `closeIdleConnections()` cannot do this, because it cuts off a response that is still unsent.
 */
export class Http1Connection {
  /** How many requests and responses have begun and not closed. */
  private open = 0;
  private lastResponse: ServerResponse | undefined = undefined;
  /** The stream's `bytesRead` when it last fell idle. Later bytes begin a request or an upgrade. */
  private idleAt = 0;
  private isClosing = false;

  constructor(private readonly socket: ChannelDuplex) {
    connections.set(socket, this);
    if (isSubscribed) return;
    isSubscribed = true;
    // A 'request' listener would miss `Expect` requests, and would change how an HTTP/2 server acts.
    subscribe('http.server.request.start', (message) => {
      const start = message as RequestStart;
      connections.get(start.socket)?.begin(start);
    });
  }

  /** Ends the stream now if it is idle, and otherwise after its last response. */
  close(): void {
    this.isClosing = true;
    this.windDown();
  }

  private begin({ request, response }: RequestStart): void {
    this.open += 2;
    this.lastResponse = response;
    request.once('close', this.finishOne);
    response.once('close', this.finishOne);
    if (this.isClosing) this.windDown();
  }

  private readonly finishOne = (): void => {
    if (--this.open > 0) return;
    this.lastResponse = undefined;
    this.idleAt = this.socket.bytesRead;
    if (this.isClosing) this.windDown();
  };

  private windDown(): void {
    const { socket, lastResponse } = this;
    if (lastResponse?.headersSent === false) lastResponse.setHeader('Connection', 'close');
    else if (this.open === 0 && socket.bytesRead === this.idleAt) socket.destroySoon();
  }
}
