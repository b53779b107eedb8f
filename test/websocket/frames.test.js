// RFC 6455's framing in both roles, against a peer that writes its own bytes.
const { randomBytes } = require('node:crypto');
const { SlicingByteBufAllocator, Topic, Unpooled } = require('millrace');
const { until } = require('../support/helpers');
const support = require('./support');

const { BINARY, CLOSE, CONTINUATION, feed, frame, hex, open, PING, PONG, status, TEXT } = support;
const MORE = { fin: false };
const BYE = [CLOSE, status(1000)];

describe.each(support.ROLES)('a %s', (role) => {
  /** What an echo sends for these frames, until it closes. */
  async function answersTo(...frames) {
    const { raw } = await open(role);
    return raw.send(...frames).rest();
  }

  test('echoes every form of length, in the shortest form and masked only as a client', async () => {
    const { raw } = await open(role);
    const keys = [];
    for (const length of [0, 1, 125, 126, 127, 8192, 8193, 65_535, 65_536, 2 ** 20]) {
      for (const opcode of [TEXT, BINARY]) {
        const payload = opcode === TEXT ? Buffer.alloc(length, '*') : randomBytes(length);
        const echo = await raw.send([opcode, payload]).next();
        expect([echo.opcode, echo.rsv, echo.payload.equals(payload)]).toEqual([opcode, 0, true]);
        const lengthSize = length < 126 ? 0 : length < 65_536 ? 2 : 8;
        expect(echo.size - length).toBe(lengthSize + (role === 'client' ? 6 : 2));
        if (echo.key) keys.push(echo.key.toString('hex'));
      }
    }
    if (role === 'client') expect(new Set(keys).size).toBeGreaterThan(15);
  });

  test('answers each ping with its payload, and ignores a pong that it did not ask for', async () => {
    const payloads = ['', 'x'.repeat(125), ...'0123456789'];
    const pings = payloads.map((payload) => [PING, payload]);
    expect(await answersTo([PONG, 'unasked'], ...pings, BYE)).toEqual([
      ...payloads.map((payload) => `pong ${payload}`),
      'close 1000',
    ]);
  });

  test('joins fragments, also empty ones, and answers the pings between them', async () => {
    const lines = await answersTo(
      [TEXT, '', MORE],
      [CONTINUATION, hex('61 e2'), MORE],
      [PING, 'one'],
      [CONTINUATION, hex('82'), MORE],
      [PING, 'two'],
      [CONTINUATION, hex('ac'), MORE],
      [CONTINUATION, ''],
      [BINARY, hex('ff'), MORE],
      [CONTINUATION, hex('00')],
      BYE,
    );
    expect(lines).toEqual(['pong one', 'pong two', 'text a€', 'binary ff00', 'close 1000']);
  });

  test('keeps the replies that are ready in order with the pongs', async () => {
    const lines = await answersTo([TEXT, 'a'], [PING, '1'], [TEXT, 'b'], [PING, '2'], BYE);
    expect(lines).toEqual(['text a', 'pong 1', 'text b', 'pong 2', 'close 1000']);
  });

  test('does not keep a pong waiting for a slow call', async () => {
    const { raw } = await open(role, {
      setUp: (chain) => chain.respond(() => new Promise(() => {})),
    });
    expect(await raw.send([TEXT, 'slow'], [PING, 'here']).nextLine()).toBe('pong here');
  });

  const isMasked = role === 'server';
  test.each([
    ...[1, 2, 3, 4, 5, 6, 7].map((rsv) => [`reserved bits ${rsv}`, /bit/, [TEXT, 'x', { rsv }]]),
    ['a reserved bit in a ping', /reserved bit/, [PING, '', { rsv: 4 }]],
    ...[3, 4, 5, 6, 7, 11, 12, 13, 14, 15].map((code) => [`opcode ${code}`, /opcode/, [code, 'x']]),
    ['a long ping', /125 bytes/, [PING, 'x'.repeat(126)]],
    ['a long close', /125 bytes/, [CLOSE, status(1000, 'x'.repeat(124))]],
    ['a fragmented ping', /fragmented/, [PING, 'a', MORE], [CONTINUATION, 'b']],
    ['a fragmented pong', /fragmented/, [PONG, 'a', MORE]],
    ['a stray continuation', /follows no message/, [CONTINUATION, 'x']],
    ['a stray continuation that goes on', /follows no message/, [CONTINUATION, 'x', MORE]],
    ['a message inside another', /inside another/, [TEXT, 'a', MORE], [TEXT, 'b']],
    ['the wrong masking', /masked/, [TEXT, 'x', { masked: !isMasked }]],
    ['a negative length', /highest bit/, hex(`82${isMasked ? 'ff' : '7f'}80${'00'.repeat(11)}`)],
    ['half a close code', /half a code/, [CLOSE, hex('03')]],
  ])('fails with 1002 for %s, behind the replies that it owes', async (_, cause, ...frames) => {
    const { raw, socket, errors } = await open(role);
    raw.send([TEXT, 'before'], ...frames, [PING], [TEXT, 'after']);
    expect(await raw.rest()).toEqual(['text before', 'close 1002']);
    expect(await socket.closed).toEqual({ code: 1002, reason: expect.stringMatching(cause) });
    expect(errors).toMatchObject([{ code: 'ERR_MILLRACE_WEBSOCKET_PROTOCOL', closeCode: 1002 }]);
  });

  test('echoes every valid close code, and fails for the others', async () => {
    const valid = [1000, 1001, 1002, 1003, 1007, 1008, 1009, 1010, 1011, 1014, 3000, 4999];
    for (const code of [...valid, 0, 999, 1004, 1005, 1006, 1015, 1016, 2999, 5000, 65_535]) {
      const expected = `close ${valid.includes(code) ? code : 1002}`;
      expect([code, ...(await answersTo([CLOSE, status(code)]))]).toEqual([code, expected]);
    }
  });

  test('reads a close frame without a code, with a long reason, and with a bad one', async () => {
    for (const [payload, line, closed] of [
      ['', 'close', { code: 1005, reason: '' }],
      [status(4000, '€'.repeat(41)), 'close 4000', { code: 4000, reason: '€'.repeat(41) }],
      [status(1000, hex('ed a0 80')), 'close 1007', { code: 1007 }],
    ]) {
      const { raw, socket } = await open(role);
      expect(await raw.send([CLOSE, payload]).rest()).toEqual([line]);
      expect(await socket.closed).toMatchObject(closed);
    }
  });

  test('ignores all that follows a close frame, which may come inside a message', async () => {
    const after = [[CONTINUATION, 'b'], [TEXT, 'x'], [PING], [CLOSE, status(4000)], hex('ffff')];
    expect(await answersTo([TEXT, 'a', MORE], BYE, ...after)).toEqual(['close 1000']);
  });

  test.each(['f4 90', 'ed a0', 'e0 80', 'f0 8f', 'c0', 'f5', '80', 'e2 82 41'])(
    'fails at the bytes %s, before their frame or their message has ended',
    async (bytes) => {
      const start = Buffer.concat([Buffer.from('κόσμε'), hex(bytes)]);
      const long = frame(TEXT, Buffer.concat([start, Buffer.alloc(9)]), { masked: isMasked });
      expect(await answersTo(long.subarray(0, -9))).toEqual(['close 1007']);
      expect(await answersTo([TEXT, start, MORE])).toEqual(['close 1007']);
    },
  );

  test('refuses a long message at its header, and tells a peer that is still sending', async () => {
    const { raw, errors } = await open(role, { maxMessageSize: 10 });
    raw.send([TEXT, '0123456789'], [BINARY, Buffer.alloc(2 ** 22)]);
    expect(await raw.rest()).toEqual(['text 0123456789', 'close 1009']);
    expect(errors[0].message).toMatch('maxMessageSize, 10 bytes');

    const fragmented = await open(role, { maxMessageSize: 10 });
    const header = fragmented.raw.frame(CONTINUATION, '12345').subarray(0, -5);
    expect(await fragmented.raw.send([TEXT, '123456', MORE], header).rest()).toEqual([
      'close 1009',
    ]);
    const huge = hex(`82${isMasked ? 'ff' : '7f'}7f${'ff'.repeat(11)}`);
    expect(await answersTo(huge)).toEqual(['close 1009']);
  });

  test('sends every kind of bytes without changing them, and refuses other values', async () => {
    const { raw, channel } = await open(role);
    const array = Buffer.alloc(9000, 7);
    const parts = [Unpooled.copiedBuffer(hex('01')), Unpooled.copiedBuffer(hex('02'))];
    channel.write(Unpooled.wrappedBuffer(array).order('LE').skipBytes(1));
    channel.write(Unpooled.wrappedBuffer(...parts));
    await expect(channel.write({})).rejects.toMatchObject({
      code: 'ERR_MILLRACE_UNSUPPORTED_MESSAGE',
    });
    channel.write(Uint8Array.of(9, 3, 9).subarray(1, 2));
    channel.writeAndFlush('\ufefflone \ud800');
    expect((await raw.next()).payload).toEqual(Buffer.alloc(8999, 7));
    expect(await raw.send(BYE).rest()).toEqual([
      'binary 0102',
      'binary 03',
      'text \ufefflone \ufffd',
      'close 1000',
    ]);
    expect(array).toEqual(Buffer.alloc(9000, 7));
  });

  test('owes a peer that does not read only the latest pong', async () => {
    const { raw, channel } = await open(role, { setUp: (chain) => chain.receive(() => {}) });
    const seen = [];
    channel.pipeline.addFirst({
      channelRead: (ctx, bytes) => seen.push(ctx.fireChannelRead(bytes)),
    });
    // An unflushed write keeps the channel unwritable, as a full socket would.
    channel.write(Buffer.alloc(2 ** 18));
    raw.send([PING, 'a'], [PING, 'b'], [PING, 'c']);
    await until(() => seen.length > 0);
    channel.flush();
    expect((await raw.next()).opcode).toBe(BINARY);
    expect(await raw.nextLine()).toBe('pong c');
  });
});

test("a server's frames do not depend on its allocator's byte order", async () => {
  const childOptions = { allocator: new SlicingByteBufAllocator({ order: 'LE' }) };
  const { raw } = await open('server', { serverOptions: { childOptions } });
  const text = 'x'.repeat(300);
  expect(await raw.send([TEXT, text], BYE).rest()).toEqual([`text ${text}`, 'close 1000']);
});

test('every split of the input gives the same messages', async () => {
  const long = 'aé€😀'.repeat(14);
  const bytes = Buffer.concat([
    frame(TEXT, long),
    frame(BINARY, hex('010203'), MORE),
    frame(PING, 'ping'),
    frame(CONTINUATION, hex('0405060708')),
    frame(TEXT, ''),
    frame(CLOSE, status(4001, 'é')),
  ]);
  const expected = {
    messages: [long, hex('0102030405060708'), ''],
    replies: ['pong ping', 'close 4001'],
  };
  for (let at = 1; at < bytes.length; at++) {
    expect(await feed([bytes.subarray(0, at), bytes.subarray(at)])).toEqual(expected);
  }
  expect(await feed([...bytes].map((byte) => Buffer.of(byte)))).toEqual(expected);
});

test('text is accepted exactly if a strict decoder accepts it, whole or a byte at a time', async () => {
  const samples = `00 7f c280 dfbf e0a080 ed9fbf ee8080 efbbbf efbfbd efbfbf f0908080 f48fbfbf
    80 bf c080 c1bf c2 c220 e080af e09fbf e0a0 eda080 edbfbf eda080edb080 efbf f08fbfbf f09080
    f4908080 f5808080 f888808080 fc8480808080 fe ff c28080 f090808080`.split(/\s+/);
  const strict = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });
  for (const sample of samples) {
    let expected;
    try {
      expected = { messages: [strict.decode(hex(sample))], replies: [] };
    } catch {
      expected = { messages: [], replies: ['close 1007'] };
    }
    const whole = frame(TEXT, hex(sample));
    for (const pieces of [[whole], [...whole].map((byte) => Buffer.of(byte))]) {
      expect({ sample, ...(await feed(pieces)) }).toMatchObject({ sample, ...expected });
    }
  }
});

test('a byte that is not ASCII is found at any place in a long text', async () => {
  for (let at = 0; at < 83; at++) {
    const { replies } = await feed([frame(TEXT, Buffer.alloc(83, 'a').fill(0x80, at, at + 1))]);
    expect([at, ...replies]).toEqual([at, 'close 1007']);
  }
});

test("a burst of a topic's messages keeps its order among replies and binary data", async () => {
  const topic = new Topic('burst');
  const respond = (text) => {
    topic.publish(text === 'bytes' ? Buffer.of(1) : text);
    return `got ${text.length}`;
  };
  const setUp = (chain) => topic.subscribe(chain.respond(respond));
  const [sender, listener] = [await open('server', { setUp }), await open('server', { setUp })];
  const texts = ['a', 'é', 'bytes', 'x'.repeat(600), '', 'b'];
  const pushes = texts.map((text) => (text === 'bytes' ? 'binary 01' : `text ${text}`));
  expect(await sender.raw.send(...texts.map((text) => [TEXT, text]), BYE).rest()).toEqual([
    ...texts.flatMap((text, index) => [`text got ${text.length}`, pushes[index]]),
    'close 1000',
  ]);
  expect(await listener.raw.send(BYE).rest()).toEqual([...pushes, 'close 1000']);
});
