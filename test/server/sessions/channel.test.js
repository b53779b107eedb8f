// A session is a channel, and what works on a connection works on it.
const { AsyncLocalStorage } = require('node:async_hooks');
const { PassThrough } = require('node:stream');
const {
  DatagramPacket,
  HAProxyMessage,
  HAProxyMessageDecoder,
  HAProxyMessageEncoder,
  EmbeddedChannel,
  LineBasedFrameDecoder,
  pipeTo,
  ServerClosingEvent,
  StringDecoder,
  Topic,
  UdpSessionChannel,
} = require('millrace');
const { numbers, pattern } = require('../../support/datagrams');
const { deferred, nextTurn, until } = require('../../support/helpers');
const { nativeOnly } = require('../../support/transports');
const { clientOf, numbering, serve, watchWarnings } = require('./support');

const warnings = watchWarnings();
const text = { decode: (bytes) => bytes.toString() };

describe('reading and writing', () => {
  test.each(['127.0.0.1', '::1'])('each sender on %s has its own channel', async (host) => {
    const { address, sessions, stats } = await serve(numbering, { host });
    const [a, b] = [await clientOf(address, { host }), await clientOf(address, { host })];
    expect([await a.ask('x'), await b.ask('y'), await a.ask('z')]).toEqual(['1 x', '1 y', '2 z']);
    expect(sessions[0]).toBeInstanceOf(UdpSessionChannel);
    expect(sessions.map(({ remoteAddress }) => remoteAddress)).toMatchObject([
      a.address,
      b.address,
    ]);
    expect(sessions[0].localAddress).toEqual(address);
    expect(await stats()).toMatchObject({ sessions: 2, accepted: 2, received: 3, sent: 3 });
  });

  test('datagrams stay whole and apart, also when empty or in one batch', async () => {
    const { address } = await serve((channel) => channel.chain().respond((bytes) => bytes));
    const client = await clientOf(address);
    const sent = [3, 0, 3, 3, 60_000, 1].map(pattern);
    await client.tell(...sent);
    expect(await client.take(sent.length)).toEqual(sent);
  });

  nativeOnly('node:dgram does not tell where a datagram came to');
  test.each(['0.0.0.0', '::'])(
    'on %s, replies leave from where the sender wrote to',
    async (host) => {
      const { address, sessions } = await serve(numbering, { host });
      const client = await clientOf(address);
      const hosts = ['127.0.0.2', '127.0.0.3', '127.0.0.2'];
      for (const each of hosts) await client.send({ host: each, port: address.port }, 'x');
      expect((await client.hear(3)).sort()).toEqual(['1 x', '1 x', '2 x']);
      await sessions[1].writeAndFlush('push');
      await client.hear(4);
      const senders = client.received.map(({ sender }) => sender.host);
      expect([senders.slice(0, 3).sort(), senders[3]]).toEqual([hosts.toSorted(), '127.0.0.3']);
      expect(sessions.map(({ localAddress }) => localAddress.host)).toEqual(hosts.slice(0, 2));
    },
  );

  test('the replies of many sessions share their sends', async () => {
    const { address, sessions } = await serve(numbering);
    const clients = await Promise.all(numbers(40).map(() => clientOf(address)));
    await Promise.all(clients.map((client) => client.ask('warm')));
    const send = jest.spyOn(sessions[0].parent.socket, 'send');
    // A flush waits only briefly, so on a busy machine some leave alone.
    await until(async () => {
      await Promise.all(clients.map((client) => client.ask('x')));
      return send.mock.calls.some(([, count]) => count > 1);
    });
  });

  test('a write that cannot be sent fails alone, and a close sends what was flushed', async () => {
    const { address, sessions, stats } = await serve(numbering);
    const client = await clientOf(address);
    await client.ask('x');
    const [session] = sessions;
    const codeOf = (message) => session.writeAndFlush(message).catch(({ code }) => code);
    expect(await codeOf(Buffer.alloc(70_000))).toBe('EMSGSIZE');
    expect(await codeOf(new DatagramPacket('x', address))).toMatch('UNSUPPORTED_MESSAGE');
    await expect(session.connect(address).then()).rejects.toThrow('A session cannot connect');
    session.writeAndFlush('last');
    session.close();
    expect(await client.hear(2)).toEqual(['1 x', 'last']);
    expect(await stats()).toMatchObject({ sendErrors: 1, sessions: 0 });
    expect(await client.ask('again')).toBe('1 again');
  });

  test('a reply or a push that cannot be sent does not end its session', async () => {
    const topic = new Topic('too long');
    const { address, counted } = await serve((channel) => {
      let count = 0;
      const answer = (bytes) => `${++count}`.padEnd(Number(bytes.toString()));
      topic.subscribe(channel.chain().respond(answer));
    });
    const client = await clientOf(address);
    await client.tell('70000');
    await counted('sendErrors', 1);
    topic.publish(Buffer.alloc(70_000));
    await counted('sendErrors', 2);
    await nextTurn();
    expect(await client.ask('0')).toBe('2');
    expect(warnings[0].message).toContain('EMSGSIZE');
  });

  test('onError hears of a failed send, and its result is not sent', async () => {
    const onError = jest.fn(() => 'sorry');
    const { address } = await serve((channel) =>
      channel.chain().respond((bytes) => 'x'.repeat(Number(bytes.toString())), { onError }),
    );
    const client = await clientOf(address);
    await client.tell('70000');
    await until(() => onError.mock.calls.length > 0);
    expect(await client.ask('1')).toBe('x');
    expect(onError.mock.calls.map(([{ code }]) => code)).toEqual(['EMSGSIZE']);
  });

  test('while the socket cannot send, sessions become unwritable, and then all catch up', async () => {
    const { address, sessions } = await serve(numbering);
    const clients = [await clientOf(address), await clientOf(address)];
    for (const client of clients) await client.ask('x');
    const { parent } = sessions[0];
    await parent.deregister();
    const counts = sessions.map((session) => {
      let count = 0;
      while (session.isWritable) session.writeAndFlush(String(count++).padEnd(4000));
      return count;
    });
    expect(parent.pendingBytes).toBeLessThan(70_000);
    const ended = sessions[1].end();
    parent.register();
    await ended;
    for (const [i, client] of clients.entries()) {
      const heard = await client.hear(1 + counts[i]);
      expect(heard.slice(1).map((each) => each.trim())).toEqual(numbers(counts[i]));
    }
    expect(sessions[0].isWritable).toBe(true);
  });

  test('datagrams wait for an async initializer, which may loop over them', async () => {
    const ready = deferred();
    const ended = deferred();
    const { address, counted, server } = await serve(async (channel) => {
      await ready;
      for await (const bytes of channel) channel.writeAndFlush(bytes);
      ended.resolve();
    });
    const client = await clientOf(address);
    await client.tell(...numbers(100));
    await counted('received', 100);
    ready.resolve();
    expect(await client.hear(100)).toEqual(numbers(100));
    await server.close();
    await ended;
    expect(warnings).toEqual([]);
  });

  test('pipeTo writes each datagram, and ends its Writable with the session', async () => {
    const sink = new PassThrough({ objectMode: true });
    const { address, sessions, counted } = await serve((channel) => void pipeTo(channel, sink));
    await (await clientOf(address)).tell('a', 'b');
    await counted('received', 2);
    sessions[0].end();
    expect((await sink.toArray()).map(String)).toEqual(['a', 'b']);
  });

  test('with autoRead off, each read() gives one datagram, and an end drops the rest', async () => {
    const { address, sessions, counted } = await serve(numbering, { options: { autoRead: false } });
    const client = await clientOf(address);
    await client.tell('a', 'b', 'c');
    await counted('received', 3);
    sessions[0].read();
    await client.hear(1);
    await sessions[0].end();
    expect([client.texts, sessions[0].droppedDatagrams]).toEqual([['1 a'], 2]);
  });

  test('each session keeps its own async context', async () => {
    const storage = new AsyncLocalStorage();
    const { address } = await serve((channel) => {
      storage.enterWith(channel.remoteAddress.port);
      channel.chain().respond(() => String(storage.getStore()));
    });
    const clients = [await clientOf(address), await clientOf(address)];
    for (const client of [...clients, ...clients]) {
      expect(await client.ask('x')).toBe(String(client.address.port));
    }
    storage.disable();
  });

  test('a character that a datagram cuts short does not spoil the next', async () => {
    const { address } = await serve((channel) =>
      channel
        .chain()
        .add(new StringDecoder())
        .respond((line) => line),
    );
    const client = await clientOf(address);
    await client.tell(Buffer.from([0x61, 0xc3]), 'b');
    expect(await client.hear(2)).toEqual(['a\ufffd', 'b']);
  });

  test.each([
    ['before a payload', (header) => [Buffer.concat([header, Buffer.from('a')]), 'b']],
    ['by itself', (header) => [header, 'a', 'b']],
  ])('a PROXY header may come in the first datagram alone, %s', async (_, datagramsOf) => {
    const encoder = new EmbeddedChannel(new HAProxyMessageEncoder());
    const source = { sourceAddress: '192.0.2.1', sourcePort: 1111 };
    const destination = { destinationAddress: '192.0.2.2', destinationPort: 53 };
    encoder.writeOutbound(
      new HAProxyMessage({
        protocolVersion: 2,
        proxiedProtocol: 'UDP4',
        ...source,
        ...destination,
      }),
    );
    const encoded = encoder.readOutbound();
    const header = encoded.toBuffer();
    encoded.release();
    const { address } = await serve((channel) => {
      let from;
      channel
        .chain()
        .add(new HAProxyMessageDecoder())
        .respond((message) => {
          if (!(message instanceof HAProxyMessage)) return `${from} ${message}`;
          from = message.sourceAddress;
        });
    });
    const client = await clientOf(address);
    await client.tell(...datagramsOf(header));
    expect(await client.hear(2)).toEqual(['192.0.2.1 a', '192.0.2.1 b']);
  });
});

describe('chains', () => {
  test.each([
    [true, ['slow', 'fast']],
    [false, ['fast', 'slow']],
  ])('ordered: %s', async (ordered, replies) => {
    const gate = deferred();
    const serveOne = async (request) => {
      if (request === 'slow') await gate;
      else void nextTurn().then(gate.resolve);
      return request;
    };
    const { address } = await serve((channel) =>
      channel.chain().map(text).respond(serveOne, { ordered }),
    );
    const client = await clientOf(address);
    await client.tell('slow', 'fast');
    expect(await client.hear(2)).toEqual(replies);
  });

  test('context.close() ends the session behind its reply, and so does an error', async () => {
    const { address, sessions } = await serve((channel) =>
      channel
        .chain()
        .map(text)
        .respond(async (request, { close }) => {
          if (request === 'bad') throw new Error('no such thing');
          close();
          return 'bye';
        }),
    );
    const client = await clientOf(address);
    expect(await client.ask('quit')).toBe('bye');
    await sessions[0].closeFuture;
    await client.tell('bad');
    await until(() => sessions[1]?.isOpen === false);
    expect(warnings).toMatchObject([{ code: 'MILLRACE_UNHANDLED_ERROR' }]);
  });

  test('end() answers what has arrived, and drops what comes later', async () => {
    const gate = deferred();
    const { address, sessions, counted } = await serve((channel) =>
      channel.chain().respond((bytes) => gate.then(() => bytes), { concurrency: 1 }),
    );
    const client = await clientOf(address);
    await client.tell('a', 'b', 'c');
    await counted('received', 3);
    const ended = sessions[0].end();
    await client.tell('late');
    await counted('dropped', 1);
    gate.resolve();
    await ended;
    expect(await client.hear(3)).toEqual(['a', 'b', 'c']);
  });

  test('a topic reaches each peer with one datagram a message, until its session closes', async () => {
    const topic = new Topic('sessions');
    const { address, sessions } = await serve((channel) => {
      const peer = channel.chain().receive(() => {});
      peer.send('hello');
      topic.subscribe(peer);
    });
    const clients = [await clientOf(address), await clientOf(address)];
    for (const client of clients) await client.ask('join');
    for (const message of ['a', 'b', 'c']) topic.publish(message);
    for (const client of clients) expect(await client.hear(4)).toEqual(['hello', 'a', 'b', 'c']);
    await sessions[0].end();
    await until(() => topic.size === 1);
  });

  test('a chain can hand its session over', async () => {
    const { address } = await serve((channel) => {
      const login = new StringDecoder();
      channel
        .chain()
        .add(login)
        .respond((name, { handOver }) => {
          handOver(login, (chain) => chain.respond((bytes) => `${name}: ${bytes}`));
          return 'welcome';
        });
    });
    const client = await clientOf(address);
    await client.tell('ann', 'hi');
    expect(await client.hear(2)).toEqual(['welcome', 'ann: hi']);
  });
});

describe("a server's close", () => {
  test('answers what was sent before it, says goodbye, and refuses newcomers', async () => {
    const gate = deferred();
    const { server, address, sessions, stats, counted } = await serve((channel) => {
      const peer = channel.chain().respond((bytes) => gate.then(() => bytes));
      channel.pipeline.addLast({
        userEventTriggered: (ctx, event) => event instanceof ServerClosingEvent && peer.send('bye'),
      });
    });
    const [client, newcomer] = [await clientOf(address), await clientOf(address)];
    void client.tell('a', 'b');
    const closed = server.close();
    await until(() => sessions[0]?.isEnding);
    await newcomer.tell('x');
    await counted('refused', 1);
    gate.resolve();
    await closed;
    expect(await client.hear(3)).toEqual(['a', 'b', 'bye']);
    expect(await stats()).toMatchObject({ sessions: 0, expired: 0, cutConnections: 0 });
    expect(warnings).toEqual([]);
  });

  test("lets a session's request have its reply", async () => {
    let answer;
    const { server, address, sessions } = await serve((channel) => {
      const key = { ofRequest: (request) => request[0], ofResponse: (response) => response[0] };
      answer = channel.chain().map(text).requester({ key }).request('1?');
    });
    const client = await clientOf(address);
    expect(await client.ask('hello')).toBe('1?');
    const closed = server.close();
    await until(() => sessions[0].isEnding);
    await client.tell('1!');
    expect(await answer).toBe('1!');
    await closed;
    expect(warnings).toEqual([]);
  });

  test('ends sessions without a chain, even one that has paused', async () => {
    const { server, address, counted, stats } = await serve(({ pipeline }) =>
      pipeline.addLast({ channelActive: (ctx) => ctx.pauseReading() }),
    );
    await (await clientOf(address)).tell('a', 'b');
    await counted('received', 2);
    await server.close({ timeout: 60_000 });
    expect([await stats(), warnings]).toMatchObject([{ sessions: 0, dropped: 2 }, []]);
  });

  test('counts the calls and the sessions that it cuts off', async () => {
    const gate = deferred();
    const { server, address, counted } = await serve((channel) =>
      channel.chain().respond(() => gate),
    );
    await (await clientOf(address)).tell('a');
    await counted('received', 1);
    await server.close({ timeout: 10 });
    expect(warnings).toMatchObject([{ unfinishedCalls: 1, cutConnections: 1 }]);
    gate.resolve();
  });

  test('at its deadline, stops the decoder of a session that has closed already', async () => {
    const cell = new Int32Array(new SharedArrayBuffer(4));
    const begun = deferred();
    let lines = 0;
    const handler = {
      channelRead(ctx, line) {
        line.release();
        if (lines++ === 0) begun.resolve(void ctx.close());
        if (lines % 50 === 0) Atomics.wait(cell, 0, 0, 3);
      },
      handlerRemoved: jest.fn(),
    };
    const { server, address } = await serve(({ pipeline }) =>
      pipeline.addLast(new LineBasedFrameDecoder()).addLast(handler),
    );
    await (await clientOf(address)).tell('\n'.repeat(60_000));
    await begun;
    await server.close({ timeout: 0 });
    expect(handler.handlerRemoved).toHaveBeenCalled();
    expect(lines).toBeLessThan(60_000);
    expect(warnings).toMatchObject([{ undeliveredMessages: 1 }]);
  });

  test('is not needed for the sessions of a socket that is closed', async () => {
    const { address, sessions } = await serve(numbering);
    await (await clientOf(address)).ask('a');
    await sessions[0].parent.close();
    expect(sessions[0].isOpen).toBe(false);
  });
});
