const { randomBytes } = require('node:crypto');
const { once } = require('node:events');
const { AsyncLocalStorage } = require('node:async_hooks');
const {
  EmbeddedChannel,
  HAProxyMessageDecoder,
  LineBasedFrameDecoder,
  TlsHandler,
  TlsHandshakeCompletionEvent,
  Unpooled,
} = require('millrace');
const { deferred, nextTurn, until } = require('../../support/helpers');
const peers = require('../../support/stream-peers');
const { certs, dial, echo, established, nodeDial, nodeServe, secure, serve } = require('./support');

const { connect, listen, nodeConnect, pair, readAll, stalled } = peers;
const MiB = 1024 * 1024;
/** A change_cipher_spec record, which TLS 1.3 ignores during the handshake. */
const IGNORED = Buffer.from([20, 3, 3, 0, 1, 1]);
const HANDSHAKE = 'TlsHandshakeCompletionEvent';
const CLOSED = 'TlsCloseCompletionEvent';
const TRUNCATED = `${CLOSED} ERR_MILLRACE_TLS_TRUNCATED`;

describe('writing', () => {
  test('echoes megabytes exactly, though each buffer is reused as soon as it is released', async () => {
    const { peer } = await established({ handlers: [echo], childOptions: { allowHalfOpen: true } });
    const data = randomBytes(6 * MiB);
    const chunks = [];
    peer.on('data', (chunk) => chunks.push(chunk)).write(data);
    await until(() => peer.bytesRead === data.length);
    expect(Buffer.concat(chunks).equals(data)).toBe(true);
  });

  test('takes every kind of bytes, and leaves the indexes of a shared buffer alone', async () => {
    const { channel, peer } = await established();
    const shared = channel.alloc.buffer().writeString('-ab').skipBytes(1);
    const array = Buffer.from('cd');
    const composite = Unpooled.wrappedBuffer(Buffer.from('e'), Buffer.from('f'));
    const messages = [shared.retain(), shared, '', array, composite, 'é', Unpooled.EMPTY_BUFFER];
    const order = [];
    messages.forEach((message, i) => channel.write(message).addListener(() => order.push(i)));
    array.fill('x');
    await expect(channel.write({})).rejects.toHaveProperty(
      'code',
      'ERR_MILLRACE_UNSUPPORTED_MESSAGE',
    );
    await channel.writeAndFlush('');
    expect([order, channel.pendingBytes]).toEqual([[0, 1, 2, 3, 4, 5, 6], 0]);
    channel.close();
    expect(String(await readAll(peer))).toBe('ababcdefé');
  });

  test('keeps the order of writes from the handshake event and from completions', async () => {
    const { port, accepted } = await nodeServe();
    const writer = {
      channelActive(ctx) {
        ctx.writeAndFlush('1').addListener(() => {
          ctx.writeAndFlush('4').addListener(() => ctx.writeAndFlush('5') && ctx.close());
        });
        ctx.pipeline.get(TlsHandler).handshakeFuture.addListener(() => ctx.writeAndFlush('2'));
      },
      userEventTriggered(ctx, event) {
        if (event instanceof TlsHandshakeCompletionEvent) ctx.writeAndFlush('3');
      },
    };
    await dial(port, { ca: certs.ca }, { handlers: [writer] });
    expect(String(await readAll(await accepted))).toBe('12345');
  });

  test('counts what waits for the handshake, and sends what is added as that drains', async () => {
    const { port, accepted } = await nodeServe();
    const changes = [];
    const writer = {
      channelWritabilityChanged(ctx) {
        changes.push(ctx.channel.isWritable);
        if (ctx.channel.isWritable) ctx.writeAndFlush('end').addListener(() => ctx.close());
      },
    };
    const { channel } = await dial(port, { ca: certs.ca }, { handlers: [writer] });
    channel.writeAndFlush('a'.repeat(70_000));
    expect([channel.pendingBytes, channel.isWritable]).toEqual([70_096, false]);
    expect(String(await readAll(await accepted))).toBe(`${'a'.repeat(70_000)}end`);
    expect(changes).toEqual([false, true]);
  });

  test('holds to maxPendingBytes before the handshake', async () => {
    const { channel } = await pair({ options: { maxPendingBytes: 10_000 } });
    secure(channel, {});
    const code = 'ERR_MILLRACE_TOO_MANY_PENDING_BYTES';
    await expect(channel.write(Buffer.alloc(10_000))).rejects.toHaveProperty('code', code);
    expect(channel.isOpen).toBe(false);
  });

  test('encrypts no further ahead than a slow reader allows', async () => {
    const { channel, peer } = await established();
    const size = 32 * MiB;
    let sent = 0;
    const written = channel.write(Unpooled.wrappedBuffer(Buffer.alloc(size)));
    written.addProgressListener((bytes) => (sent = bytes));
    channel.flush();
    expect(await stalled(() => sent)).toBeLessThan(size);
    expect(channel.alloc.metrics().usedBytes).toBeLessThan(MiB);
    expect(Math.abs(channel.pendingBytes - (size - sent))).toBeLessThan(MiB / 2);
    peer.resume();
    await written;
    expect([sent, channel.pendingBytes, channel.isWritable]).toEqual([size, 0, true]);
  });
});

describe('reading', () => {
  test('with autoRead off shakes hands, and gives one message for each read', async () => {
    const seen = await established({ childOptions: { autoRead: false } });
    const data = randomBytes(100_000);
    await new Promise((resolve) => seen.peer.end(data, resolve));
    await stalled(() => 1);
    expect(seen.log).toEqual([HANDSHAKE]);
    for (let reads = 1; Buffer.concat(seen.chunks).length < data.length; reads++) {
      seen.channel.read();
      await until(() => seen.chunks.length >= reads);
      await nextTurn();
      expect(seen.chunks).toHaveLength(reads);
    }
    expect(Buffer.concat(seen.chunks).equals(data)).toBe(true);
    seen.channel.read();
    await seen.removed;
    expect(seen.log).toEqual([HANDSHAKE, 'read', CLOSED, 'inactive']);
  });

  test("with autoRead off takes no read of the handshake's for the user's", async () => {
    let reads = 0;
    const counter = { read: (ctx) => (reads++, ctx.read()) };
    const { port, accepted } = await serve({}, [counter], { autoRead: false });
    // Records that follow a flight at once have to wait, which pauses the channel.
    const client = await dial(port, { ca: certs.ca });
    const seen = await accepted;
    seen.channel.pipeline.addFirst({
      channelRead(ctx, records) {
        ctx.fireChannelRead(records);
        if (!seen.tls.getProtocol()) ctx.fireChannelRead(ctx.alloc.buffer().writeBytes(IGNORED));
      },
    });
    await client.channel.writeAndFlush('hello');
    await seen.tls.handshakeFuture;
    await stalled(() => 1);
    expect([reads, seen.text()]).toEqual([0, '']);
    seen.channel.read();
    expect(await until(() => seen.text())).toBe('hello');
  });

  test('with autoRead off answers a read that was made during a pause, and no other', async () => {
    const gates = [];
    const slow = {
      channelRead: (ctx, data) => (data.release(), gates[gates.push(deferred()) - 1]),
    };
    const childOptions = { autoRead: false, maxConcurrency: 1 };
    const { channel, peer } = await established({ handlers: [slow], childOptions });
    for (const count of [1, 2]) {
      peer.write('data');
      channel.read();
      gates.at(-1)?.resolve();
      await until(() => gates.length === count);
    }
    peer.write('unasked');
    gates[1].resolve();
    expect(await stalled(() => gates.length)).toBe(2);
  });

  test('goes on with the handshake if autoRead is turned off during it', async () => {
    const { port } = await nodeServe();
    const { channel, tls } = await dial(port, { ca: certs.ca, handshakeTimeout: 3000 });
    channel.setOption('autoRead', false);
    await tls.handshakeFuture;
  });

  test('stops while an async handler is at its limit', async () => {
    const gate = deferred();
    let received = 0;
    const slow = {
      async channelRead(ctx, message) {
        received += message.readableBytes;
        message.release();
        await gate;
      },
    };
    const seen = await established({ handlers: [slow], childOptions: { maxConcurrency: 1 } });
    seen.peer.end(Buffer.alloc(32 * MiB));
    await stalled(() => received);
    expect(await stalled(() => seen.channel.parent.stats().receivedBytes)).toBeLessThan(MiB);
    gate.resolve();
    await seen.removed;
    expect(received).toBe(32 * MiB);
  });

  test('gives a loop that starts after the handshake all that the peer sent', async () => {
    const { port } = await serve({ maxVersion: 'TLSv1.2' }, [
      { userEventTriggered: (ctx) => ctx.writeAndFlush('hello') && ctx.close() },
    ]);
    const handler = new TlsHandler({ ca: certs.ca });
    const channel = await connect(port, {
      initializer: ({ pipeline }) => pipeline.addLast(handler),
    });
    await handler.handshakeFuture;
    let text = '';
    for await (const message of channel) {
      text += message;
      message.release();
    }
    expect(text).toBe('hello');
  });

  test('runs handlers in the async context of their channel', async () => {
    const storage = new AsyncLocalStorage();
    const stores = new Set();
    const note = () => stores.add(storage.getStore());
    const { port } = await serve({}, [echo]);
    const handlers = [{ userEventTriggered: note, channelReadComplete: note }];
    const seen = await storage.run('own', () => dial(port, { ca: certs.ca }, { handlers }));
    await storage.run('other', () => seen.channel.writeAndFlush('a'));
    await until(() => seen.text() === 'a');
    expect([...stores]).toEqual(['own']);
  });

  test('works between two embedded channels, a byte at a time', async () => {
    const [client, server] = [new EmbeddedChannel(), new EmbeddedChannel()];
    const seen = secure(server, { isServer: true, ...certs.server });
    secure(client, { ca: certs.ca, servername: 'localhost' });
    client.writeAndFlush('hello');
    const carry = (from, to) => {
      for (let records; (records = from.readOutbound()); records.release()) {
        while (records.isReadable()) to.writeInbound(records.readBytes(1));
      }
    };
    await until(() => (carry(client, server), carry(server, client), seen.text() === 'hello'));
    for (const channel of [client, server]) {
      await channel.close();
      channel.finishAndReleaseAll();
    }
    expect(seen.errors).toEqual([]);
  });

  test('delivers what came before a corrupt record, then one error', async () => {
    const corrupt = { channelRead: (ctx, records) => ctx.fireChannelRead(records.writeBytes(BAD)) };
    const BAD = Buffer.concat([Buffer.from([23, 3, 3, 0, 32]), Buffer.alloc(32)]);
    const seen = await established();
    seen.channel.pipeline.addFirst(corrupt);
    seen.peer.resume().write('sound');
    const [[alert]] = await Promise.all([once(seen.peer, 'error'), seen.removed]);
    expect(alert.code).toMatch(/BAD_RECORD_MAC/);
    expect(seen.errors).toEqual(['ERR_SSL_DECRYPTION_FAILED_OR_BAD_RECORD_MAC']);
    expect([seen.text(), seen.log]).toEqual(['sound', [HANDSHAKE, 'read', TRUNCATED, 'inactive']]);
  });
});

describe('ending', () => {
  test('answers a request that comes together with the handshake and the end', async () => {
    const { port, accepted } = await serve({}, [echo]);
    expect(String(await readAll(nodeDial(port).end('hello')))).toBe('hello');
    await (
      await accepted
    ).removed;
    expect((await accepted).log).toEqual([HANDSHAKE, CLOSED, 'inactive']);
  });

  test('close() sends what was written and close_notify, and no later write', async () => {
    const { port, accepted } = await serve();
    const { channel, tls, errors } = await dial(port, { ca: certs.ca });
    await tls.handshakeFuture;
    channel.write(Buffer.alloc(MiB, 'a'));
    const closes = [channel.close(), channel.close()];
    const late = channel.writeAndFlush('late');
    await expect(late).rejects.toHaveProperty('code', 'ERR_MILLRACE_CLOSED_CHANNEL');
    await Promise.all(closes);
    const seen = await accepted;
    await seen.removed;
    expect([seen.text().length, seen.errors, errors]).toEqual([MiB, [], []]);
    expect(seen.log).toEqual([HANDSHAKE, 'read', CLOSED, 'inactive']);
  });

  test('a loop that writes while the channel is writable ends during the close', async () => {
    const { channel } = await established();
    channel.close();
    let writes = 0;
    while (channel.isWritable && ++writes < 1000) channel.writeAndFlush(Buffer.alloc(1000));
    expect(writes).toBe(0);
  });

  test('close() gives up on a peer that does not read', async () => {
    const { channel } = await established({ options: { closeTimeout: 20 } });
    const written = channel.writeAndFlush(Buffer.alloc(32 * MiB));
    await channel.close();
    expect([channel.isOpen, channel.pendingBytes]).toEqual([false, 0]);
    await expect(written).rejects.toHaveProperty('code', 'ERR_MILLRACE_CLOSED_CHANNEL');
  });

  test('close() during the handshake fails it quietly', async () => {
    const seen = secure((await pair()).channel, {});
    seen.channel.close();
    await seen.removed;
    expect(seen.log).toEqual([`${HANDSHAKE} ERR_MILLRACE_CLOSED_CHANNEL`, 'inactive']);
    expect(seen.errors).toEqual([]);
  });

  test.each([
    [false, []],
    [true, ['ERR_MILLRACE_TLS_TRUNCATED']],
  ])('tells an end without close_notify, with requireCloseNotify %s', async (required, errors) => {
    const seen = await established({ options: { requireCloseNotify: required } });
    seen.peer.resume().write('part', () => seen.raw.end());
    await seen.removed;
    expect(seen.log).toEqual([HANDSHAKE, 'read', TRUNCATED, 'inactive']);
    expect([seen.text(), seen.errors]).toEqual(['part', errors]);
  });

  test('reports a reset once', async () => {
    const seen = await established();
    seen.raw.resetAndDestroy();
    await seen.removed;
    expect([seen.errors, seen.log]).toEqual([['ECONNRESET'], [HANDSHAKE, TRUNCATED, 'inactive']]);
  });

  test.each(['TLSv1.2', 'TLSv1.3'])('each direction ends on its own in %s', async (maxVersion) => {
    const { port, accepted } = await serve({ maxVersion }, [], { allowHalfOpen: true });
    const client = await dial(port, { ca: certs.ca });
    client.channel.write('question');
    const shutdown = client.channel.shutdownOutput();
    expect(client.channel.isOutputShutdown).toBe(true);
    await expect(client.channel.write('late')).rejects.toThrow(/shut down/);
    await shutdown;
    const server = await accepted;
    await until(() => server.channel.isInputShutdown);
    await server.channel.writeAndFlush('answer');
    await server.channel.shutdownOutput();
    await Promise.all([client.removed, server.removed]);
    expect([server.text(), client.text()]).toEqual(['question', 'answer']);
    expect(server.log).toEqual([
      HANDSHAKE,
      'read',
      CLOSED,
      'ChannelInputShutdownEvent',
      'inactive',
    ]);
    expect(client.log).toEqual([HANDSHAKE, 'read', CLOSED, 'inactive']);
  });

  test("shutdownOutput() sends everything, although the peer's end comes first", async () => {
    const { channel, peer, log } = await established({ options: { closeTimeout: 1 } });
    channel.write(Buffer.alloc(16 * MiB));
    const shutdown = channel.shutdownOutput();
    peer.end();
    await until(() => log.includes(CLOSED));
    const [all] = await Promise.all([readAll(peer), shutdown, channel.closeFuture]);
    expect(all.length).toBe(16 * MiB);
  });

  test('removing the handler closes the channel, so nothing leaves in the clear', async () => {
    const seen = await established();
    seen.channel.write(seen.channel.alloc.buffer().writeString('held'));
    seen.channel.pipeline.remove(TlsHandler);
    expect([seen.channel.isOpen, seen.errors]).toEqual([false, ['ERR_MILLRACE_ILLEGAL_STATE']]);
  });
});

describe('in a live pipeline', () => {
  const server = () => new TlsHandler({ isServer: true, ...certs.server });

  function serveStartTls() {
    return listen(({ pipeline }) => {
      const errors = [];
      const lines = () => new LineBasedFrameDecoder({ maxLength: 100 });
      pipeline.addLast('clear', lines()).addLast({
        channelRead(ctx, line) {
          const text = line.toString();
          line.release();
          ctx.write(`got ${text}\n`);
          if (text === 'STARTTLS') {
            pipeline.addAfter('clear', lines()).replace('clear', server());
          }
          ctx.flush();
        },
        exceptionCaught: (ctx, error) => errors.push(error.code),
      });
      return errors;
    });
  }

  test("upgrades Node's client and ours after STARTTLS", async () => {
    const { port } = await serveStartTls();
    const socket = nodeConnect(port);
    socket.write('STARTTLS\n');
    expect(String(await once(socket, 'data'))).toBe('got STARTTLS\n');
    expect(String(await readAll(nodeDial(port, { socket }).end('a\n')))).toBe('got a\n');

    const channel = await connect(port);
    const replies = channel[Symbol.asyncIterator]();
    const ask = async (text) => {
      channel.writeAndFlush(text);
      const { value } = await replies.next();
      const reply = value.toString();
      value.release();
      return reply;
    };
    expect(await ask('STARTTLS\n')).toBe('got STARTTLS\n');
    channel.pipeline.addFirst(new TlsHandler({ ca: certs.ca }));
    expect(await ask('b\n')).toBe('got b\n');
  });

  test('takes no clear text behind STARTTLS for a protected command', async () => {
    const { port, accepted } = await serveStartTls();
    const socket = nodeConnect(port);
    socket.write('STARTTLS\nINJECTED\n');
    expect(String(await readAll(socket))).not.toContain('INJECTED');
    const errors = await accepted;
    await until(() => errors.length > 0);
    expect(errors).toEqual([expect.stringMatching(/^ERR_SSL_/)]);
  });

  test.each(['from the start', 'on the header'])(
    'follows a PROXY header, added %s',
    async (when) => {
      const { port } = await listen(({ pipeline }) => {
        let source;
        pipeline.addLast('proxy', new HAProxyMessageDecoder()).addLast({
          channelRead(ctx, message) {
            if (source) ctx.writeAndFlush(`${message} from ${source}`);
            else if (when === 'on the header') pipeline.addAfter('proxy', server());
            source ??= message.sourceAddress;
            message.release();
          },
        });
        if (when === 'from the start') pipeline.addAfter('proxy', server());
      });
      const channel = await connect(port);
      // Not flushed, so that it arrives in one read with the ClientHello.
      channel.write('PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n');
      const seen = secure(channel, { ca: certs.ca });
      channel.writeAndFlush('hello');
      await until(() => seen.text());
      expect(seen.text()).toBe('hello from 192.0.2.1');
    },
  );

  test('runs inside another TlsHandler', async () => {
    const { port, accepted } = await serve({}, [server(), echo]);
    const seen = await dial(
      port,
      { ca: certs.ca },
      { handlers: [new TlsHandler({ ca: certs.ca })] },
    );
    seen.channel.write('twice');
    seen.channel.shutdownOutput();
    await Promise.all([seen.removed, (await accepted).removed]);
    expect([seen.text(), seen.errors, (await accepted).errors]).toEqual(['twice', [], []]);
    // The inner close_notify closes the channel, perhaps before the outer one has arrived.
    expect(seen.log).toContain(CLOSED);
    expect(seen.log).not.toContain(TRUNCATED);
  });
});
