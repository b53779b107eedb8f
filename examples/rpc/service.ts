// The chain of each connection to the server. Worker threads load this module.
import {
  type ChannelHandler,
  type HAProxyMessage,
  HAProxyMessageDecoder,
  type InitializerContext,
  ReadTimeoutHandler,
  type SocketChannel,
} from 'millrace';
import { type Request, type Response, serverChain } from './protocol';

export interface Settings {
  readonly name: string;
  /** Whether every connection starts with a PROXY header. */
  readonly isBehindProxy: boolean;
}

interface Caller {
  readonly server: string;
  host: string | undefined;
  port: number | undefined;
  proxyVersion?: number;
}

const METHODS = new Map<string, (body: Buffer, caller: Caller) => Buffer>([
  ['echo', (body) => body],
  ['whoami', (_body, caller) => Buffer.from(JSON.stringify(caller))],
]);

function answer({ id, method, body }: Request, caller: Caller): Response {
  const result = METHODS.get(method)?.(body, caller);
  if (result) return { id, failed: false, body: result };
  return { id, failed: true, body: Buffer.from(`There is no method ${JSON.stringify(method)}`) };
}

/** Takes the first message, which is the header, and leaves. */
const headerReader = (caller: Caller): ChannelHandler<HAProxyMessage> => ({
  channelRead(ctx, header) {
    caller.proxyVersion = header.protocolVersion;
    if (header.sourceAddress !== null) {
      caller.host = header.sourceAddress;
      caller.port = header.sourcePort;
    }
    header.release();
    ctx.pipeline.remove(this);
  },
});

export default function initialize(
  channel: SocketChannel,
  { data }: InitializerContext<Settings>,
): void {
  const { pipeline, remoteAddress } = channel;
  const caller = { server: data.name, host: remoteAddress?.host, port: remoteAddress?.port };
  pipeline.addLast(new ReadTimeoutHandler({ timeout: 120_000 }));
  if (data.isBehindProxy) pipeline.addLast(new HAProxyMessageDecoder(), headerReader(caller));
  serverChain(channel).respond((request) => answer(request, caller), {
    onError(error, { close }) {
      console.error(`${caller.host}: ${error.message}`);
      close();
    },
  });
}
