// A line that ends in a comment with "error:" must fail to compile, with those words.
import { createReadStream } from 'node:fs';
import {
  bindTcp,
  bindUdp,
  bindUdpSessions,
  Bootstrap,
  ByteBuf,
  ByteToMessageCodec,
  ByteToMessageDecoder,
  type Chain,
  type Channel,
  type ChannelHandler,
  type ChannelHandlerContext,
  ChunkedWriteHandler,
  type DatagramChannel,
  DatagramFrameDecoder,
  type DatagramPacket,
  type Decodes,
  type EmbeddedChannel,
  type Encodes,
  FileRegion,
  FixedChannelPool,
  HAProxyDatagramDecoder,
  type HAProxyDatagramPacket,
  type HAProxyMessage,
  HAProxyMessageDecoder,
  HAProxyMessageEncoder,
  IdleStateHandler,
  LengthFieldPrepender,
  LineBasedFrameDecoder,
  LoggingHandler,
  Lz4FrameDecoder,
  Lz4FrameEncoder,
  MessageToByteEncoder,
  MessageToMessageCodec,
  MessageToMessageDecoder,
  MessageToMessageEncoder,
  type Peer,
  perChannel,
  ProtobufVarint32FrameDecoder,
  ProtobufVarint32LengthFieldPrepender,
  reconnecting,
  ReplayingDecoder,
  SimpleChannelInboundHandler,
  type SocketChannel,
  type StreamWritable,
  StringDecoder,
  SyslogFrameDecoder,
  StringEncoder,
  TlsHandler,
  ZlibEncoder,
  Topic,
} from 'millrace';

declare const stream: SocketChannel;
declare const datagrams: DatagramChannel;
declare const embedded: EmbeddedChannel;
declare function lookUp(query: Query, signal: AbortSignal): Promise<Answer>;

interface Query {
  name: string;
}
interface Answer {
  address: number;
}

type Same<A, B> =
  (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
/** Compiles only for a chain of exactly these types. */
declare function is<Reads, Writes>(): <R, W>(
  chain: Chain<R, W>,
  ...wrong: [Same<R, Reads>, Same<W, Writes>] extends [true, true] ? [] : [never]
) => void;

class QueryDecoder extends MessageToMessageDecoder<ByteBuf, Query> {
  protected decode(): void {}
}
class NumberDecoder extends ByteToMessageDecoder<number> {
  protected decode(): void {}
}
class DateDecoder extends ReplayingDecoder<undefined, Date> {
  protected decode(): void {}
}
class UntypedDecoder extends ByteToMessageDecoder {
  protected decode(): void {}
}
class AnswerEncoder extends MessageToByteEncoder<Answer> {
  protected encode(): void {}
}
class DateEncoder extends MessageToMessageEncoder<Date, string> {
  override acceptOutboundMessage(message: unknown): boolean {
    return message instanceof Date;
  }
  protected encode(): void {}
}
class NumberCodec extends ByteToMessageCodec<number> {
  protected decode(): void {}
  protected encode(): void {}
}
class ServerCodec extends ByteToMessageCodec<Answer, Query> {
  protected decode(): void {}
  protected encode(): void {}
}
class DateCodec extends MessageToMessageCodec<number, Date> {
  protected decode(): void {}
  protected encode(): void {}
}
class ChoosyCodec extends MessageToMessageCodec<ByteBuf, Answer, Query, string> {
  override acceptInboundMessage(message: unknown): boolean {
    return message instanceof ByteBuf;
  }
  override acceptOutboundMessage(message: unknown): boolean {
    return typeof message === 'object';
  }
  protected decode(): void {}
  protected encode(): void {}
}
class BytesHandler extends SimpleChannelInboundHandler<ByteBuf> {
  messageReceived(): void {}
}
class Declaring implements ChannelHandler {
  declare readonly chainTypes?: Decodes<string, Query> & Encodes<Answer, string>;
  channelRead(): void {}
}
class HeaderReader implements ChannelHandler {
  declare readonly chainTypes?: Decodes<HAProxyMessage, never, 'passed'>;
  channelRead(): void {}
}

/** What a stream takes where no handler has to see the bytes. */
type Plain = StreamWritable | FileRegion;

const bytes = () => stream.chain();
const text = () => bytes().add(new LineBasedFrameDecoder()).add(new StringDecoder());
const json = () =>
  text().map({
    decode: (line) => JSON.parse(line) as Query,
    encode: (answer: Answer) => JSON.stringify(answer),
  });
const proxied = () => bytes().add(new HAProxyMessageDecoder());

export async function right(): Promise<void> {
  await bindUdp({
    port: 8125,
    initializer: (channel) => channel.chain().respond((packet) => packet.content),
  });
  await bindTcp({
    port: 7000,
    initializer: (channel) => channel.chain().respond((bytes) => bytes.slice()),
  });
  json().respond(async (query, { signal }) => lookUp(query, signal), {
    onError: () => ({ address: 0 }),
    ordered: false,
  });
  json().respond((query) => (query.name ? { address: 1 } : undefined), {
    onError: (error) => console.error(error),
  });
  json().receive(({ name }) => name.length);

  is<ByteBuf, Plain>()((stream as Channel).chain());
  is<string, Plain>()(
    text().add(new StringEncoder()).add(new LoggingHandler()).add(new IdleStateHandler({})),
  );
  is<Query, Answer>()(json());
  is<number, Plain>()(text().map({ decode: Number }));
  is<string, number>()(text().map({ encode: (count: number) => String(count) }));
  is<ByteBuf, StreamWritable>()(
    bytes().add(new TlsHandler()).add(new Lz4FrameEncoder()).add(new Lz4FrameDecoder()),
  );
  is<Query, Answer>()(
    bytes().add(new LengthFieldPrepender()).add(new QueryDecoder()).add(new AnswerEncoder()),
  );
  is<number, Plain>()(bytes().add(new NumberDecoder()));
  is<Date, Plain | Date>()(bytes().add(new DateDecoder()).add(new DateEncoder()));
  is<Query, Answer>()(bytes().add(new ServerCodec()));
  is<number | HAProxyMessage, number>()(proxied().add(new NumberCodec()));
  is<Date, Date>()(bytes().add(new NumberCodec()).add(new DateCodec()));
  is<Query | HAProxyMessage, Answer | Plain>()(proxied().add(new ChoosyCodec()));
  is<unknown, Plain>()(bytes().add(new UntypedDecoder()));
  is<Query, Answer>()(text().add(new Declaring()));
  is<Query, Answer>()(embedded.chain<Query, Answer>());
  is<string | HAProxyMessage, StreamWritable>()(
    proxied().add(new TlsHandler()).add(new StringDecoder()),
  );
  is<Query, Plain>()(proxied().add(new HeaderReader()).add(new QueryDecoder()));
  is<ByteBuf, Plain>()(
    bytes()
      .add(new BytesHandler())
      .add({} as ChannelHandler),
  );
  is<string, Plain>()(text().add({ channelRead: (ctx, line) => ctx.fireChannelRead(line.trim()) }));
  bytes()
    .add(new HAProxyMessageEncoder())
    .respond(() => ({}) as HAProxyMessage);

  datagrams
    .chain()
    .add(new DatagramFrameDecoder(new LineBasedFrameDecoder()))
    .respond((packet) => packet.reply('a'));
  datagrams
    .chain()
    .add(new HAProxyDatagramDecoder())
    .receive((packet: HAProxyDatagramPacket) => packet.header);
  datagrams
    .chain()
    .add(new LengthFieldPrepender())
    .map({ decode: (packet) => packet.content.readInt() })
    .respond((n) => n.toFixed());
  const idOf = (packet: DatagramPacket) => packet.content.getShort(0);
  datagrams
    .chain()
    .map({ encode: (id: number) => String(id) })
    .requester({ key: { ofRequest: (id) => id, ofResponse: idOf } });

  const clientOf = perChannel((channel) =>
    channel.chain().add(new StringDecoder()).requester({ timeout: 5000 }),
  );
  const pool = new FixedChannelPool({
    bootstrap: new Bootstrap({ initializer: clientOf }),
    address: { port: 1 },
    maxConnections: 1,
  });
  (await pool.use((channel, { signal }) => clientOf(channel).request('PING\n', { signal }))).trim();
}

/** The declared types make no handler less assignable than it was. */
export function assignable(
  loose: MessageToMessageDecoder,
  encoder: MessageToMessageEncoder<unknown, string>,
): unknown[] {
  const narrow: MessageToMessageDecoder<ByteBuf, unknown> = loose;
  const wide: MessageToMessageDecoder<unknown, string> = new StringDecoder();
  const mixed: MessageToMessageEncoder<Date, unknown> = encoder;
  const all: ByteToMessageDecoder[] = [new NumberDecoder(), new HAProxyMessageDecoder()];
  const header: ByteToMessageDecoder<HAProxyMessage> = new HAProxyMessageDecoder();
  return [narrow, wide, mixed, all, header, [stream, datagrams, embedded] satisfies Channel[]];
}

// prettier-ignore
export function wrong(onBytes: { channelRead(ctx: ChannelHandlerContext, bytes: ByteBuf): void }): void {
  const [packets, answers] = [datagrams.chain(), bytes().add(new AnswerEncoder())];
  const [lines, queries, headed] = [text(), json(), proxied()];
  lines.add(new LineBasedFrameDecoder()); // error: reads': ByteBuf; 'but the chain gives it': string
  lines.add(new QueryDecoder()); // error: reads': ByteBuf; 'but the chain gives it': string
  lines.add(new BytesHandler()); // error: 'string' is not assignable to type 'ByteBuf'
  lines.add(onBytes); // error: 'string' is not assignable to type 'ByteBuf'
  lines.add(new TlsHandler()); // error: reads': ByteBuf; 'but the chain gives it': string
  queries.add(new Declaring()); // error: reads': string; 'but the chain gives it': Query
  headed.add(new QueryDecoder()); // error: HAProxyMessage
  packets.add(new StringDecoder()); // error: reads': ByteBuf; 'but the chain gives it': DatagramPacket
  bytes().add(new HAProxyDatagramDecoder()); // error: 'but the chain gives it': ByteBuf
  answers.add(new LengthFieldPrepender()); // error: writes': ByteBuf; 'but the chain takes': Answer
  answers.add(new Lz4FrameEncoder()); // error: writes': ByteBuf; 'but the chain takes': Answer
  answers.add(new DateEncoder()); // error: writes': string; 'but the chain takes': Answer
  lines.add(new NumberCodec()); // error: reads': ByteBuf; 'but the chain gives it': string
  answers.add(new NumberCodec()); // error: writes': ByteBuf; 'but the chain takes': Answer
  lines.add(new DateCodec()); // error: reads': number; 'but the chain gives it': string
  bytes().add(new NumberDecoder()).add(new DateCodec()); // error: writes': number; 'but the chain takes'
  bytes().add(new ServerCodec()).respond((query) => query); // error: 'Query' is not assignable to type 'Reply<Answer>'
  answers.respond(() => 'text'); // error: 'string' is not assignable to type 'Reply<Answer>'
  lines.respond(async () => 1); // error: 'number'
  lines.receive((bytes: ByteBuf) => bytes); // error: 'string' is not assignable to type 'ByteBuf'
  lines.map({ encode: (answer: Answer) => answer }); // error: 'Answer' is not assignable
  lines.map({ decode: (count: number) => count }); // error: 'string' is not assignable to type 'number'
  queries.requester().request('text'); // error: 'string' is not assignable to parameter of type 'Answer'
  packets.requester({ timeout: 1 }); // error: 'key' is missing
  packets.respond(() => {}, { ordered: true }); // error: 'true' is not assignable to type 'false'
  lines.requester({ key: { ofRequest: () => 1, ofResponse: (line) => line } }); // error: 'string' is not assignable to type 'number'
  ((chain: Chain<string, string>) => chain)(stream.chain()); // error: Chain<ByteBuf
}

export function bodies(web: ReadableStream<Uint8Array>, numbers: AsyncIterable<number>): void {
  const chunked = () => stream.chain().add(new TlsHandler()).add(new ChunkedWriteHandler());
  chunked().respond(() => createReadStream('file'));
  chunked().respond(async () => new FileRegion('file'));
  chunked().respond(() => web);
  chunked().respond(() => 'text');
  chunked().respond(async function* () {
    yield 'header';
    yield new FileRegion('file');
  });
  chunked().respond(() => numbers); // error: 'AsyncIterable<number>'
  stream.chain().respond(() => createReadStream('file')); // error: 'ReadStream'
}

export function files(): void {
  const region = new FileRegion('file');
  const gzipped = () => stream.chain().add(new ZlibEncoder());
  const misordered = () => stream.chain().add(new ChunkedWriteHandler()).add(new ZlibEncoder());
  stream.chain().respond(() => region);
  gzipped()
    .add(new ChunkedWriteHandler())
    .respond(() => region);
  gzipped().respond(() => region); // error: FileRegion
  misordered().respond(() => createReadStream('file')); // error: ReadStream
}

export async function clientsThatReconnect(): Promise<string> {
  const texts = () =>
    stream
      .chain()
      .add(new ProtobufVarint32FrameDecoder())
      .add(new ProtobufVarint32LengthFieldPrepender())
      .add(new StringDecoder());
  texts().requester({ isPush: (text: number) => text > 0 }); // error: number
  const client = reconnecting(() =>
    Promise.resolve(texts().requester({ isPush: (text) => text.startsWith('!') })),
  );
  await client.request(7); // error: number
  stream
    .chain()
    .add(new SyslogFrameDecoder())
    .receive((message) => void message.readableBytes);
  return client.request('text');
}

export function peers(channel: SocketChannel): void {
  type Event = { type: 'price'; value: number } | { type: 'hello' };
  const encode = (event: Event): string => JSON.stringify(event);
  const peer: Peer<Event> = channel
    .chain()
    .map({ encode })
    .respond((_, { peer, send }) => {
      send({ type: 'hello' });
      send('hello'); // error: not assignable to parameter of type 'Event'
      peer.send(7); // error: not assignable to parameter of type 'Event'
    });
  const prices = new Topic<Extract<Event, { type: 'price' }>>('prices');
  prices.subscribe(peer, { whenSlow: 'latest' });
  prices.publish({ type: 'price', value: 7 }, { except: peer });
  prices.publish('7'); // error: not assignable to parameter
  new Topic<number>('numbers').subscribe(peer); // error: not assignable to parameter of type 'Peer<number>'
  const bytes = channel.chain().receive(() => {});
  prices.subscribe(bytes); // error: not assignable to parameter
  const asReleased = (): void => channel.chain().respond((bytes) => bytes);
  asReleased();
}

export async function sessions(region: FileRegion): Promise<number> {
  const server = await bindUdpSessions({
    data: { secret: 7 },
    accept: ({ sender }, { data }) => sender.port === data.secret || sender.host,
    initializer(session) {
      const port: number = session.remoteAddress.port;
      const chain = session.chain();
      chain.respond((bytes) => bytes.slice(port), { idleTimeout: 1000, ordered: true });
      chain.receive((bytes) => bytes.sender); // error: does not exist on type 'ByteBuf'
      chain.receive(() => {}).send(region); // error: not assignable to parameter of type 'StreamWritable'
    },
  });
  await bindUdpSessions({ initializer() {}, accept: async () => true }); // error: is not assignable
  return (await server.stats())[0].expired;
}
