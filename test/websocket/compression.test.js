// permessage-deflate, RFC 7692.
const { randomBytes } = require('node:crypto');
const zlib = require('node:zlib');
const { Topic } = require('millrace');
const support = require('./support');

const { BINARY, CLOSE, CONTINUATION, feed, frame, hex, open, PING, status, TEXT } = support;
const PACKED = { rsv: 4 };
const NAME = 'permessage-deflate';
const finishFlush = zlib.constants.Z_SYNC_FLUSH;

const deflate = (plain, options) =>
  zlib.deflateRawSync(plain, { finishFlush, ...options }).subarray(0, -4);

/** With so little output at a time, zlib refuses a distance that is well beyond its window. */
const inflate = (payloads, windowBits = 15) =>
  zlib.inflateRawSync(Buffer.concat(payloads.flatMap((each) => [each, hex('0000ffff')])), {
    finishFlush,
    windowBits,
    chunkSize: 64,
  });

const compressing = (role, parameters = '', options = {}) =>
  open(role, { compression: true, extensions: NAME + parameters, ...options });

describe.each(support.ROLES)('a %s', (role) => {
  const other = role === 'server' ? 'client' : 'server';

  test("reads the RFC's examples, and goes on with its window behind a final block", async () => {
    const { raw } = await compressing(role);
    const again = [TEXT, hex('f2 00 11 00 00'), PACKED];
    raw.send(
      [TEXT, hex('f2 48 cd c9 c9 07 00'), PACKED],
      [TEXT, 'plain'],
      again,
      [TEXT, hex('f2 48 cd'), { fin: false, rsv: 4 }],
      [CONTINUATION, hex('c9 c9 07 00')],
      [TEXT, hex('00 05 00 fa ff 48 65 6c 6c 6f 00'), PACKED],
      [TEXT, hex('f2 48 05 00 00 00 ff ff ca c9 c9 07 00'), PACKED],
      [TEXT, hex('f3 48 cd c9 c9 07 00 00'), PACKED],
      again,
      [TEXT, hex('f3 48 cd c9 c9 07 00'), PACKED],
      again,
      [TEXT, hex('00'), PACKED],
      [CLOSE, status(1000)],
    );
    const hellos = Array(8).fill('text Hello');
    expect(await raw.rest()).toEqual([
      'text Hello',
      'text plain',
      ...hellos,
      'text ',
      'close 1000',
    ]);
  });

  test.each([8, 9, 10, 11, 12, 13, 14, 15])('keeps to a window of %i bits', async (bits) => {
    for (const keepsContext of [true, false]) {
      const flags = keepsContext ? '' : '; server_no_context_takeover; client_no_context_takeover';
      const parameters = `; server_max_window_bits=${bits}; client_max_window_bits=${bits}${flags}`;
      const compression = { serverNoContextTakeover: false };
      const { raw, socket } = await compressing(role, parameters, { compression });
      expect(socket.extensions.split('; ').sort()).toEqual((NAME + parameters).split('; ').sort());
      // It repeats just beyond the window, and its end is within reach of the next message.
      const noise = randomBytes(2 ** bits + 100);
      const tail = randomBytes(100);
      const messages = [
        Buffer.concat([noise, noise, Buffer.alloc(500), tail]),
        Buffer.concat([tail, Buffer.alloc(100)]),
      ];
      const echoes = [];
      for (const message of messages) {
        const packed = deflate(message, { windowBits: Math.max(9, bits) });
        const { rsv, payload } = await raw.send([BINARY, packed, PACKED]).next();
        expect(rsv).toBe(4);
        echoes.push(payload);
      }
      expect(inflate(echoes, bits).equals(Buffer.concat(messages))).toBe(true);
      expect(echoes[1].length < 50).toBe(keepsContext);
    }
  });

  test('inflates a long text in small fragments, and sends noise as it is', async () => {
    const { raw } = await compressing(role, `; ${role}_no_context_takeover`);
    const text = Array.from({ length: 20_000 }, (_, i) => `€${i}`).join();
    const packed = deflate(text);
    raw.send([TEXT, '', { fin: false, rsv: 4 }]);
    for (let at = 0; at < packed.length; at += 256) {
      raw.send([CONTINUATION, packed.subarray(at, at + 256), { fin: at + 256 >= packed.length }]);
    }
    expect(inflate([(await raw.next()).payload]).toString()).toBe(text);
    const noise = randomBytes(1000);
    const echo = await raw.send([BINARY, deflate(noise), PACKED]).next();
    expect([echo.rsv, echo.payload]).toEqual([0, noise]);
  });

  test('stops a bomb at the limit, before its frame has ended', async () => {
    const { raw } = await compressing(role, '', { maxMessageSize: 100_000 });
    raw.send([BINARY, deflate(Buffer.alloc(100_000)), PACKED]);
    expect(inflate([(await raw.next()).payload]).length).toBe(100_000);
    const bomb = raw.frame(BINARY, deflate(Buffer.alloc(2 ** 22)), PACKED);
    expect(await raw.send(bomb.subarray(0, 1000)).rest()).toEqual(['close 1009']);
  });

  test.each([
    ['damaged data', 1007, [TEXT, hex('ff ff ff'), PACKED]],
    ['text that is not UTF-8', 1007, [TEXT, deflate(hex('61 ff')), { fin: false, rsv: 4 }]],
    ['nothing but final blocks', 1007, [BINARY, hex('0300'.repeat(100)), PACKED]],
    ['a compressed ping', 1002, [PING, '', PACKED]],
    ['a marked continuation', 1002, [TEXT, '', { fin: false, rsv: 4 }], [CONTINUATION, '', PACKED]],
    ['another reserved bit', 1002, [TEXT, hex('00'), { rsv: 6 }]],
  ])('fails for %s with %i', async (_, code, ...frames) => {
    const { raw } = await compressing(role);
    expect(await raw.send(...frames).rest()).toEqual([`close ${code}`]);
  });

  test("shows no connection another's window, though they share a zlib state", async () => {
    const parameters = `; ${other}_no_context_takeover`;
    const [first, second] = [
      await compressing(role, parameters),
      await compressing(role, parameters),
    ];
    expect(await first.raw.send([TEXT, deflate('Hello'), PACKED]).nextLine()).toBe('text Hello');
    second.raw.send([TEXT, hex('f2 00 11 00 00'), PACKED]);
    expect(await second.raw.rest()).toEqual(['close 1007']);
  });
});

const OWN = `${NAME}; server_no_context_takeover`;

test.each([
  [NAME, false, undefined],
  [undefined, true, undefined],
  [`${NAME}; client_max_window_bits`, true, OWN],
  [
    `x-other; a=1, ${NAME} ; server_max_window_bits="10"`,
    true,
    `${OWN}; server_max_window_bits=10`,
  ],
  [
    `${NAME}; unknown, ${NAME}; client_no_context_takeover`,
    true,
    `${OWN}; client_no_context_takeover`,
  ],
  [NAME, { serverNoContextTakeover: false, clientMaxWindowBits: 9 }, NAME],
  [
    `${NAME}; client_max_window_bits`,
    { clientMaxWindowBits: 9 },
    `${OWN}; client_max_window_bits=9`,
  ],
  [
    `${NAME}; server_max_window_bits=12`,
    { serverMaxWindowBits: 9 },
    `${OWN}; server_max_window_bits=9`,
  ],
  ...[
    'server_max_window_bits',
    'server_max_window_bits=7',
    'client_max_window_bits=16',
    'client_max_window_bits=08',
    'server_no_context_takeover=10',
    'client_no_context_takeover; client_no_context_takeover',
    '__proto__',
  ].map((parameter) => [`${NAME}; ${parameter}`, true, undefined]),
])('a server answers the offer %j, under %j, with %j', async (extensions, compression, answer) => {
  const { head, socket } = await open('server', { extensions, compression });
  expect([head.headers['sec-websocket-extensions'], socket.extensions]).toEqual([
    answer,
    answer ?? '',
  ]);
});

test.each([
  [NAME, false],
  ['x-other', true],
  [`${NAME}, ${NAME}`, true],
  [`${NAME}; client_max_window_bits`, true],
  [`${NAME}; server_max_window_bits=16`, true],
  [NAME, { serverNoContextTakeover: true }],
  [`${NAME}; server_max_window_bits=11`, { serverMaxWindowBits: 10 }],
])('a client refuses the answer %j under %j', async (extensions, compression) => {
  await expect(open('client', { extensions, compression })).rejects.toThrow(
    /Sec-WebSocket-Extensions/,
  );
});

test('a client goes on without compression if the server declines it', async () => {
  const { raw, head } = await open('client', { compression: true });
  expect(head.headers['sec-websocket-extensions']).toBe(`${NAME}; client_max_window_bits`);
  expect((await raw.send([TEXT, 'a'.repeat(500)]).next()).rsv).toBe(0);
});

test('every split of a compressed message gives the same text', async () => {
  const text = 'aé€😀'.repeat(30);
  const bytes = Buffer.concat([
    frame(TEXT, deflate(text), PACKED),
    frame(TEXT, deflate('x'), PACKED),
  ]);
  for (let at = 1; at < bytes.length; at++) {
    const pieces = [bytes.subarray(0, at), bytes.subarray(at)];
    const { messages } = await feed(pieces, { compression: true, extensions: NAME });
    expect(messages).toEqual([text, 'x']);
  }
});

test.each([
  ['stored', { level: 0 }],
  ['fixed', { strategy: zlib.constants.Z_FIXED }],
  ['dynamic', {}],
  ['final', {}],
])('a %s block that is cut off at any byte gives no message', async (kind, options) => {
  const plain = Buffer.from(Array.from({ length: 40 }, (_, i) => i * i).join());
  const packed = kind === 'final' ? zlib.deflateRawSync(plain) : deflate(plain, options);
  const settings = { compression: true, extensions: NAME };
  const outcomeOf = (bytes) => feed([frame(BINARY, bytes, PACKED)], settings);
  expect((await outcomeOf(packed)).messages).toEqual([plain]);
  // The first byte of a stored block is by itself the empty message of RFC 7692, section 7.2.3.6.
  for (let length = kind === 'stored' ? 2 : 1; length < packed.length; length++) {
    const { messages, replies } = await outcomeOf(packed.subarray(0, length));
    expect([length, messages, replies]).toEqual([length, [], ['close 1007']]);
  }
});

test('a compressed message without any data is empty, and leaves the window alone', async () => {
  const payloads = [hex('f2 48 cd c9 c9 07 00'), '', hex('f2 00 11 00 00')];
  const frames = payloads.map((payload) => frame(TEXT, payload, PACKED));
  const { messages } = await feed(frames, { compression: true, extensions: NAME });
  expect(messages).toEqual(['Hello', '', 'Hello']);
});

test('a topic makes one frame for the subscribers of each format', async () => {
  const topic = new Topic('formats');
  const written = [];
  // Stands where the socket would see the frames.
  const first = () => ({
    sharesMessages: true,
    write(ctx, bytes, promise) {
      written.push(bytes);
      ctx.write(bytes, promise);
    },
  });
  const setUp = (chain) => topic.subscribe(chain.receive(() => {}));
  const ownContext = { serverNoContextTakeover: false };
  const ends = [];
  for (const compression of [false, false, true, true, ownContext, ownContext]) {
    ends.push(await compressing('server', '', { compression, setUp, serverOptions: { first } }));
  }
  const text = 'news '.repeat(100);
  written.length = 0;
  topic.publish(text);
  const owners = written.map((bytes) => bytes.unwrap() ?? bytes);
  expect(owners.map((owner) => owners.indexOf(owner))).toEqual([0, 0, 2, 2, 4, 5]);
  for (const { raw } of ends) {
    const { rsv, payload } = await raw.next();
    expect(String(rsv ? inflate([payload]) : payload)).toBe(text);
  }
});
