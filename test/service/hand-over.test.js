const { once } = require('node:events');
const { gzipSync } = require('node:zlib');
const {
  Bootstrap,
  EmbeddedChannel,
  FixedLengthFrameDecoder,
  handOver,
  HAProxyMessageDecoder,
  IdleStateHandler,
  LineBasedFrameDecoder,
  peekClientHello,
  relay,
  StringDecoder,
  TlsHandler,
  ZlibDecoder,
} = require('millrace');
const { certs, nodeDial } = require('../handler/tls/support');
const { pooled } = require('../support/decoding');
const { deferred, nextTurn, sleep, until } = require('../support/helpers');
const { owned, readAll } = require('../support/stream-peers');
const { netConnect, readFrom } = require('../support/streams');
const { client, LAYERS, lines, serve, TCP, warnings } = require('./support');

const pairs = (chain) =>
  chain.add(new FixedLengthFrameDecoder({ frameLength: 2 })).respond((pair) => `<${pair}>\n`);

/** Echoes lines slowly, up to one that says 'switch'. */
const switching =
  (next) =>
  async (line, { handOver }) => {
    if (line === 'switch') handOver(LineBasedFrameDecoder, next);
    return sleep(5, `${line}\n`);
  };

describe.each(LAYERS)('over $name', (layer) => {
  test.each([1, 1024])(
    'the next chain gets the undecoded bytes and the end, behind the last reply (concurrency %d)',
    async (concurrency) => {
      const served = await serve(layer, (chain) =>
        lines(chain).respond(switching(pairs), { concurrency }),
      );
      const { channel, ended } = await client(served);
      channel.writeAndFlush('first\nswitch\na\nbc');
      channel.shutdownOutput();
      expect((await ended).slice(-4)).toEqual(['switch', '<a', '>', '<bc>']);
    },
  );
});

const addFirst = (chain, handler) => chain.channel.pipeline.addFirst(handler);
const watched = (chain) => chain.add(new IdleStateHandler({ allIdleTime: 600_000 }));

describe.each([
  ['chain.add', (chain, handler) => chain.add(handler), (chain) => chain],
  ['addFirst', addFirst, (chain) => chain],
  ['addFirst, ahead of a handler that stays', addFirst, watched],
])('STARTTLS with %s', (_, add, start) => {
  const secure = (chain) => {
    add(chain, new TlsHandler({ isServer: true, ...certs.server }));
    lines(chain).respond((line) => `secure ${line}\n`, { onError: () => undefined });
  };
  const secureLate = async (chain) => {
    await until(() => chain.channel.isReadingPaused);
    secure(chain);
  };
  const listen = (setUp) => serve(TCP, (chain) => lines(start(chain)).respond(switching(setUp)));

  test.each([secure, secureLate])("upgrades Node's client in %p", async (setUp) => {
    const { address } = await listen(setUp);
    const socket = await netConnect(address);
    socket.write('switch\n');
    expect(String(await readFrom(socket, 7))).toBe('switch\n');
    expect(String(await readAll(nodeDial(address.port, { socket }).end('a\n')))).toBe('secure a\n');
  });

  test.each([secure, secureLate])('takes no clear text for protected text in %p', async (setUp) => {
    const seen = jest.fn();
    const { address, channels } = await listen(async (chain) => {
      await setUp(chain);
      const spy = { channelRead: (ctx, line) => (seen(line), ctx.fireChannelRead(line)) };
      chain.channel.pipeline.addAfter(StringDecoder, spy);
    });
    const socket = await netConnect(address);
    expect(String(await readFrom(socket.end('switch\ninjected\n')))).not.toContain('injected');
    await channels[0].closeFuture;
    expect(seen).not.toHaveBeenCalled();
  });
});

test('a decoder that is put first gets the bytes that wait', async () => {
  const setUp = (chain) => (addFirst(chain, new ZlibDecoder()), pairs(chain));
  const { address } = await serve(TCP, (chain) => lines(watched(chain)).respond(switching(setUp)));
  const bytes = Buffer.concat([Buffer.from('switch\n'), gzipSync('ab')]);
  expect(String(await readFrom((await netConnect(address)).end(bytes)))).toBe('switch\n<ab>\n');
});

test('the payload that came with a PROXY header goes to the next chain', async () => {
  const fn = (_, context) => context.handOver(HAProxyMessageDecoder, pairs);
  const { address } = await serve(TCP, (chain) =>
    chain.add(new HAProxyMessageDecoder()).receive(fn),
  );
  const socket = (await netConnect(address)).end('PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\nab');
  expect(String(await readFrom(socket))).toBe('<ab>\n');
});

test('waiting input does not pass TLS again for a handler that is put first', async () => {
  const setUp = (chain) => (
    addFirst(chain, new IdleStateHandler({ allIdleTime: 1e6 })),
    pairs(chain)
  );
  const layer = LAYERS.find(({ name }) => name === 'TLS');
  const served = await serve(layer, (chain) => lines(chain).respond(switching(setUp)));
  const { channel, ended } = await client(served);
  channel.writeAndFlush('switch\nab');
  channel.shutdownOutput();
  expect(await ended).toEqual(['switch', '<ab>']);
});

test('if later messages have been decoded already, the stream ends behind the reply', async () => {
  const next = jest.fn();
  const decoded = deferred();
  const fn = async (line, context) => {
    if (line === 'too soon') decoded.resolve();
    await decoded;
    return switching(next)(line, context);
  };
  const { send, ended } = await client(await serve(TCP, (chain) => lines(chain).respond(fn)));
  send('switch', 'too soon');
  expect([await ended, next.mock.calls]).toEqual([['switch'], []]);
  expect(warnings.splice(0)).toMatchObject([{ message: expect.stringMatching(/old protocol/) }]);
});

test('a call that fails hands nothing over, and ends the stream', async () => {
  const next = jest.fn();
  const fn = async (line, { handOver }) => {
    handOver(LineBasedFrameDecoder, next);
    throw new Error('refused');
  };
  const onError = ({ message }) => `${message}\n`;
  const { send, ended } = await client(
    await serve(TCP, (chain) => lines(chain).respond(fn, { onError })),
  );
  send('switch', 'unanswered');
  expect([await ended, next.mock.calls]).toEqual([['refused'], []]);
});

test('the bytes wait for an async setUp, and its failure ends the stream with a warning', async () => {
  const exchange = async (setUp) => {
    const served = await serve(TCP, (chain) => lines(chain).respond(switching(setUp)));
    return String(await readFrom((await netConnect(served.address)).end('switch\nab')));
  };
  expect(await exchange(async (chain) => pairs(await sleep(20, chain)))).toBe('switch\n<ab>\n');
  expect(await exchange(() => Promise.reject(new Error('No such user')))).toBe('switch\n');
  expect(warnings.splice(0).map(String)).toEqual([
    expect.stringMatching(/setUp failed.*No such user/),
  ]);
});

describe('an async setUp', () => {
  const exchange = async (setUp, text) => {
    const served = await serve(TCP, (chain) => lines(chain).respond(switching(setUp)));
    return String(await readFrom((await netConnect(served.address)).end(text)));
  };

  test('can await a relay', async () => {
    const { address } = await serve(TCP, pairs);
    const result = deferred();
    const setUp = async ({ channel }) => {
      const upstream = await new Bootstrap({ options: { autoRead: false } }).connect(address);
      result.resolve(await relay(channel, owned(upstream)));
    };
    expect(await exchange(setUp, 'switch\nab')).toBe('switch\n<ab>\n');
    expect(await result).toEqual({ aToB: 2, bToA: 5 });
  });

  test('can loop over the input', async () => {
    const got = deferred();
    const setUp = async ({ channel }) => {
      let text = '';
      for await (const bytes of channel) {
        text += bytes.toString();
        bytes.release();
      }
      got.resolve(text);
    };
    expect([await exchange(setUp, 'switch\nab'), await got]).toEqual(['switch\n', 'ab']);
  });

  test('can await the close, while a handler of its own hands over again', async () => {
    const setUp = (chain) => {
      const step = { channelRead: (ctx, line) => (line.release(), handOver(decoder(ctx), pairs)) };
      const decoder = ({ pipeline }) => pipeline.context(LineBasedFrameDecoder);
      return chain.add(new LineBasedFrameDecoder()).add(step).channel.closeFuture;
    };
    expect(await exchange(setUp, 'switch\nagain\nab')).toBe('switch\n<ab>\n');
  });

  test('can replace a decoder whose frames are waiting', async () => {
    const setUp = async (chain) => {
      chain.add(new LineBasedFrameDecoder());
      await nextTurn();
      chain.channel.pipeline.replace(LineBasedFrameDecoder, new LineBasedFrameDecoder());
      chain.respond((line) => `<${line}>`);
    };
    expect(await exchange(setUp, 'switch\na\nb\nc\n')).toBe('switch\n<a><b><c>');
  });

  test('can end its channel ahead of a relay', async () => {
    const { address: target } = await serve(TCP, pairs);
    const setUp = async ({ channel }) => {
      const upstream = owned(await new Bootstrap().connect(target));
      channel.end();
      await relay(channel, upstream);
    };
    const { address } = await serve(TCP, (chain) => lines(chain).respond(switching(setUp)));
    const socket = await netConnect(address);
    socket.write('switch\n');
    expect(String(await readFrom(socket))).toBe('switch\n');
  });

  test('loses no input between two steps', async () => {
    const setUp = async (chain) => {
      const frames = chain.add(new FixedLengthFrameDecoder({ frameLength: 2 }));
      await sleep(20);
      frames.respond((pair) => `<${pair}>`);
    };
    expect(await exchange(setUp, 'switch\nabcdef')).toBe('switch\n<ab><cd><ef>');
  });

  test('can greet a client that has finished sending', async () => {
    const setUp = async (chain) => (await nextTurn(), pairs(chain).send('hello'));
    expect(await exchange(setUp, 'switch\n')).toBe('switch\nhello');
  });

  test.each([
    ['awaits', (route) => route],
    ['does not await', (route) => (chain) => void route(chain)],
  ])('can route by a ClientHello that it %s', async (_, wrap) => {
    const route = async (chain) => {
      const { servername } = await peekClientHello(chain.channel);
      await sleep(5);
      lines(chain.add(new TlsHandler({ isServer: true, ...certs.server }))).respond(
        () => servername,
      );
    };
    const { address } = await serve(TCP, (chain) => lines(chain).respond(switching(wrap(route))));
    const socket = await netConnect(address);
    socket.write('switch\n');
    await readFrom(socket, 7);
    const secure = nodeDial(address.port, { socket, servername: 'localhost' });
    expect(String(await readAll(secure.end('who\n')))).toBe('localhost');
  });
});

test('a server that closes meanwhile ends the next chain', async () => {
  const served = await serve(TCP, (chain) => lines(chain).respond(switching(pairs)));
  const socket = await netConnect(served.address);
  await new Promise((resolve) => socket.write('switch\nab', resolve));
  const [reply] = await Promise.all([readFrom(socket), served.server.close({ timeout: 30_000 })]);
  expect(String(reply)).toBe('switch\n<ab>\n');
  await once(socket.end(), 'close');
});

test('a handler that is not in the chain is an error of that call', () => {
  const channel = new EmbeddedChannel();
  channel
    .chain()
    .respond((_, { handOver }) => handOver('missing', pairs), { onError: ({ code }) => code });
  channel.writeInbound(pooled('a'));
  expect([channel.readOutbound(), channel.isOpen]).toEqual(['ERR_MILLRACE_INVALID_ARGUMENT', true]);
  channel.finish();
});
