const {
  Bootstrap,
  ChannelGroup,
  DatagramChannel,
  DatagramPacket,
  EmbeddedChannel,
  FileRegion,
  LengthFieldPrepender,
  LineBasedFrameDecoder,
  PooledByteBufAllocator,
  StringEncoder,
  Unpooled,
} = require('millrace');
const { readFileSync } = require('node:fs');
const { closing } = require('../support/closing');
const { thrownBy, until } = require('../support/helpers');
const {
  listen,
  LOOPBACK,
  netConnect,
  pair,
  pattern,
  pooled,
  readFrom,
  Recorder,
  SMALL_BUFFER,
} = require('../support/streams');

const MIB = 1024 * 1024;

async function groupOf(...configs) {
  const group = new ChannelGroup();
  const members = [];
  for (const config of configs) members.push(await pair(config));
  for (const { channel } of members) group.add(channel);
  return { group, members };
}

const textFrom = async ({ peer }, length) => (await readFrom(peer, length)).toString('latin1');

describe('membership', () => {
  test('it is a set, in the order of adding', () => {
    const [a, b] = [new EmbeddedChannel(), new EmbeddedChannel()];
    const group = new ChannelGroup().add(b).add(a).add(b);
    expect([group.size, group.has(a)]).toEqual([2, true]);
    expect([...group].map(({ id }) => id)).toEqual([b.id, a.id]);
    expect([group.delete(a), group.delete(a), group.has(a)]).toEqual([true, false, false]);
    expect(a.isOpen).toBe(true);
    expect(thrownBy(() => group.add({})).message).toMatch('channel must be a Channel');
  });

  test('a channel that closes leaves all its groups, and cannot join again', () => {
    const channel = new EmbeddedChannel();
    const groups = [new ChannelGroup().add(channel), new ChannelGroup().add(channel)];
    groups[0].delete(channel);
    groups[0].add(channel);
    channel.close();
    expect(groups.map((group) => group.add(channel).size)).toEqual([0, 0]);
  });

  test('close() closes those that the filter picks, and the group goes on', async () => {
    const { group, members } = await groupOf({}, {}, {});
    const kept = members[1].channel;
    const result = await group.close({ filter: (channel) => channel !== kept });
    expect([result.succeeded, result.failures.size, group.size]).toEqual([2, 0, 1]);
    await group.writeAndFlush('bye');
    await group.close();
    const texts = await Promise.all(members.map((member) => textFrom(member)));
    expect(texts).toEqual(['', 'bye', '']);
  });
});

describe('writeAndFlush', () => {
  test.each([
    ['a pooled buffer', () => pooled('-hello').skipBytes(1)],
    ['a wrapped buffer', () => Unpooled.wrappedBuffer(Buffer.from('-hello')).skipBytes(1)],
    ['a Buffer', () => Buffer.from('hello')],
    ['a string', () => 'hello'],
  ])('%s reaches each member, through its own handlers', async (_, make) => {
    const framed = () => ({ handlers: [new LengthFieldPrepender({ lengthFieldLength: 1 })] });
    const { group, members } = await groupOf({}, framed(), framed(), {});
    const result = await group.writeAndFlush(make());
    expect([result.succeeded, result.failures.size]).toEqual([4, 0]);
    const texts = await Promise.all(members.map((member) => textFrom(member, 5)));
    expect(texts).toEqual(['hello', '\x05hello', '\x05hello', 'hello']);
  });

  test('a handler, and a test, are given the type that was written', async () => {
    const { group, members } = await groupOf(
      {},
      { handlers: [new StringEncoder({ encoding: 'latin1' })] },
    );
    const embedded = new EmbeddedChannel();
    await group.add(embedded).writeAndFlush('é');
    expect(await Promise.all(members.map((member) => textFrom(member, 1)))).toEqual(['Ã©', 'é']);
    expect(embedded.readOutbound()).toBe('é');
  });

  test('an encoder that reads its buffer takes nothing from the next member', async () => {
    const consume = () => ({
      write(ctx, buffer, promise) {
        ctx.write(buffer.readRetainedSlice(buffer.readableBytes), promise);
        buffer.release();
      },
    });
    const { group, members } = await groupOf({ handlers: [consume()] }, { handlers: [consume()] });
    group.writeAndFlush(pooled('abc'));
    expect(await Promise.all(members.map((member) => textFrom(member, 3)))).toEqual(['abc', 'abc']);
  });

  test.each([
    ['a pooled buffer', (bytes, alloc) => alloc.directBuffer(bytes.length).writeBytes(bytes)],
    ['a wrapped buffer', (bytes) => Unpooled.wrappedBuffer(bytes)],
    ['a Buffer', (bytes) => bytes],
  ])('slow members hold one copy of %s between them', async (_, make) => {
    const allocator = new PooledByteBufAllocator();
    const slow = { options: { ...SMALL_BUFFER, allocator } };
    const { group, members } = await groupOf(slow, slow, slow, slow);
    for (const { channel } of members) channel.chain().receive(() => {});
    const bytes = pattern(MIB);
    const future = group.writeAndFlush(make(bytes, allocator));
    expect(future.isDone).toBe(false);
    expect(allocator.metrics().usedBytes).toBe(MIB);
    for (const { peer } of members) expect((await readFrom(peer, MIB)).equals(bytes)).toBe(true);
    expect((await future).succeeded).toBe(4);
  });

  test('a slow member and failing ones hold up no other, and the result names them', async () => {
    const refusal = new Error('refused');
    const throws = {
      write(ctx, message) {
        message.release();
        throw refusal;
      },
    };
    const { group, members } = await groupOf(
      { options: SMALL_BUFFER },
      { handlers: [throws] },
      { options: { maxPendingBytes: 1024 } },
      {},
    );
    const [slow, failing, full, quick] = members;
    const future = group.writeAndFlush(pooled(pattern(MIB)));
    const result = future.then();
    expect((await readFrom(quick.peer, MIB)).length).toBe(MIB);
    expect([future.isDone, future.failures.size]).toEqual([false, 2]);
    await [...future][3];
    slow.channel.close();
    const { succeeded, failures } = await result;
    expect(succeeded).toBe(1);
    expect(failures.get(slow.channel).code).toBe('ERR_MILLRACE_CLOSED_CHANNEL');
    expect(failures.get(failing.channel)).toBe(refusal);
    expect(failures.get(full.channel).code).toBe('ERR_MILLRACE_TOO_MANY_PENDING_BYTES');
    expect(members.flatMap(({ seen }) => seen.errors)).toEqual([]);
  });

  test("a failure that nobody awaits goes to the member's exceptionCaught", async () => {
    const { group, members } = await groupOf({});
    group.writeAndFlush({ not: 'bytes' });
    await members[0].seen.saw('exceptionCaught');
    expect(members[0].seen.errors[0].code).toBe('ERR_MILLRACE_UNSUPPORTED_MESSAGE');
  });

  test('a handler may close or add members meanwhile', async () => {
    const late = new EmbeddedChannel();
    const second = new EmbeddedChannel();
    const first = new EmbeddedChannel({
      write(ctx, message, promise) {
        second.close();
        group.add(late);
        ctx.write(message, promise);
      },
    });
    const group = new ChannelGroup().add(first).add(second);
    const { succeeded, failures } = await group.writeAndFlush('x');
    expect([succeeded, failures.has(second), late.readOutbound()]).toEqual([1, true, undefined]);
  });

  test('the message is released with no member, a wrong option or a filter that throws', async () => {
    const group = new ChannelGroup();
    const buffers = [pooled('a'), pooled('b'), pooled('c')];
    expect((await group.writeAndFlush(buffers[0])).succeeded).toBe(0);
    group.add(new EmbeddedChannel());
    expect(thrownBy(() => group.writeAndFlush(buffers[1], { matcher() {} })).option).toBe(
      'matcher',
    );
    expect(() => group.writeAndFlush(buffers[2], { filter: () => JSON.parse('') })).toThrow('JSON');
    expect(buffers.map(({ refCnt }) => refCnt)).toEqual([0, 0, 0]);
  });

  test('flushes wait for each other, and leave before the call returns', async () => {
    let first;
    const states = [];
    const spy = {
      sharable: true,
      write(ctx, message, promise) {
        states.push((first ??= promise).isDone);
        ctx.write(message, promise);
      },
    };
    const { group } = await groupOf({ handlers: [spy] }, { handlers: [spy] });
    // The wait ends after 0.25 ms, which one try may exceed.
    await until(() => {
      first = undefined;
      states.length = 0;
      expect(group.writeAndFlush('x').isDone).toBe(true);
      return !states[1];
    });
  });

  test('a retained buffer may be refilled between the broadcasts of one read', async () => {
    const { group, members } = await groupOf({}, {});
    const scratch = pooled('?');
    const { address } = await listen({
      initializer: (channel) =>
        channel
          .chain()
          .add(new LineBasedFrameDecoder())
          .receive(
            (line) => void group.writeAndFlush(scratch.setByte(0, line.getByte(0)).retain()),
          ),
    });
    (await netConnect(address)).write('a\nb\nc\n');
    expect(await Promise.all(members.map((member) => textFrom(member, 3)))).toEqual(['abc', 'abc']);
    scratch.release();
  });

  test('more members than a batch takes each get the messages in order', async () => {
    const group = new ChannelGroup();
    const { address } = await listen({ initializer: (channel) => void group.add(channel) });
    const peers = await Promise.all(Array.from({ length: 300 }, () => netConnect(address)));
    await until(() => group.size === 300);
    for (const text of ['one', 'two']) group.writeAndFlush(text);
    group.close();
    const texts = await Promise.all(peers.map((peer) => textFrom({ peer })));
    expect(new Set(texts)).toEqual(new Set(['onetwo']));
  });

  test('a FileRegion goes to each member', async () => {
    const { group, members } = await groupOf({}, {});
    const bytes = readFileSync(__filename);
    await group.writeAndFlush(new FileRegion(__filename));
    for (const { peer } of members) expect(await readFrom(peer, bytes.length)).toEqual(bytes);
  });

  test('a stream is refused, since each member would get only some of it', () => {
    const stream = (async function* () {})();
    expect(() => new ChannelGroup().writeAndFlush(stream)).toThrow('not a whole stream');
  });

  test('a datagram leaves from each member', async () => {
    const senders = [];
    const seen = new Recorder();
    seen.channelRead = (ctx, packet) => {
      senders.push(`${packet.sender.port} ${packet.content.toString()}`);
      packet.release();
    };
    const bind = async (initializer) =>
      closing(await new Bootstrap({ channel: DatagramChannel, initializer }).bind(LOOPBACK));
    const receiver = await bind((channel) => channel.pipeline.addLast(seen));
    const group = new ChannelGroup().add(await bind()).add(await bind());
    await group.writeAndFlush(new DatagramPacket('hi', receiver.localAddress));
    await until(() => senders.length === 2);
    expect(senders.sort()).toEqual([...group].map((each) => `${each.localAddress.port} hi`).sort());
  });
});
