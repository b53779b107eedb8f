const { setTimeout: sleep } = require('node:timers/promises');
const { LengthFieldPrepender, Unpooled } = require('millrace');
const { numbers } = require('../support/datagrams');
const { deferred, nextTurn, until } = require('../support/helpers');
const { stalled } = require('../support/stream-peers');
const { netConnect, netListen, SMALL_BUFFER } = require('../support/streams');
const { client, dial, frames, LAYERS, lines, manual, serve, warnings } = require('./support');
const { nativeOnly } = require('../support/transports');

const echo = (line) => `${line}\n`;

describe.each(LAYERS)('over $name', (layer) => {
  async function start(fn, options, childOptions) {
    const served = await serve(layer, (chain) => lines(chain).respond(fn, options), childOptions);
    const peer = await client(served);
    return { ...peer, served, accepted: await until(() => served.channels[0]) };
  }

  test('replies leave in the order of the requests, and undefined is none', async () => {
    const fn = manual();
    const { send, take } = await start((line) => (line === 'now' ? 'sync\n' : fn(line)));
    send('a', 'b', 'now', 'c');
    const [a, b, c] = await fn.take(3);
    c.resolve('C\n');
    b.resolve(undefined);
    await nextTurn();
    a.resolve('A\n');
    expect(await take(3)).toEqual(['A', 'sync', 'C']);
  });

  test('with ordered off, replies leave as they are ready', async () => {
    const fn = manual();
    const { send, take } = await start(fn, { ordered: false });
    send('a', 'b');
    const [a, b] = await fn.take(2);
    b.resolve('B\n');
    await take(1);
    a.resolve('A\n');
    expect(await take(2)).toEqual(['B', 'A']);
  });

  test.each([
    ['concurrency', { concurrency: 3 }, undefined],
    ['maxConcurrency', undefined, { maxConcurrency: 3 }],
    ['a concurrency above maxConcurrency', { concurrency: 3 }, { maxConcurrency: 1 }],
  ])('reading pauses at %s', async (_, options, childOptions) => {
    const fn = manual();
    const { send, take, accepted } = await start(fn, options, childOptions);
    send(...numbers(10));
    expect([await stalled(() => fn.calls.length), accepted.isReadingPaused]).toEqual([3, true]);
    for (let i = 0; i < 10; i++) {
      const calls = await fn.take(i + 1);
      expect(calls.length).toBeLessThanOrEqual(i + 3);
      calls[i].resolve(echo(calls[i].message));
    }
    expect(await take(10)).toEqual(numbers(10));
    expect(accepted.isReadingPaused).toBe(false);
  });

  test('reading pauses while a reply waits for an earlier one', async () => {
    const fn = manual();
    const { send, take, accepted } = await start((line) => (line === 'slow' ? fn() : echo(line)));
    send('slow', 'fast');
    await until(() => accepted.isReadingPaused);
    send('later');
    fn.calls[0].resolve('first\n');
    expect(await take(3)).toEqual(['first', 'fast', 'later']);
  });

  test('calls stop while replies cannot be sent, and go on when the peer reads', async () => {
    const noise = require('node:crypto').createHash('shake256', { outputLength: 24_000 });
    const reply = echo(noise.digest('base64'));
    let calls = 0;
    const { channel, send, take } = await start(() => (calls++, reply), {}, SMALL_BUFFER);
    channel.setOption('autoRead', false);
    send(...numbers(400));
    expect(await stalled(() => calls)).toBeLessThan(200);
    channel.setOption('autoRead', true);
    expect((await take(400)).length).toBe(400);
  });

  test.each([false, true])(
    'a peer that half-closes gets every answer and then the end, with allowHalfOpen %s',
    async (allowHalfOpen) => {
      const fn = async (line) => (await sleep(line % 3), echo(line));
      const { channel, send, ended, accepted } = await start(
        fn,
        { concurrency: 8 },
        { allowHalfOpen },
      );
      send(...numbers(50));
      channel.shutdownOutput();
      expect(await ended).toEqual(numbers(50));
      await accepted.closeFuture;
    },
  );

  test('errors of the function, of decode and of encode go to onError, whose reply keeps its place', async () => {
    const failedOn = [];
    const served = await serve(layer, (chain) =>
      lines(chain)
        .map({ decode: JSON.parse, encode: (answer) => echo(JSON.stringify(answer)) })
        .respond(
          (query) => {
            if (query === 'throw') throw new RangeError();
            if (query === 'reject') return Promise.reject(new URIError());
            if (query === 'quiet') throw new EvalError();
            return query === 'big' ? 1n : sleep(2, query);
          },
          {
            concurrency: 2,
            async onError({ name }, context, query) {
              failedOn.push(query);
              return name === 'EvalError' ? undefined : name;
            },
          },
        ),
    );
    const { send, take } = await client(served);
    send(1, 2, 3, '{', '"throw"', '"reject"', '"quiet"', '"big"', 4);
    const expected = [1, 2, 3, 'SyntaxError', 'RangeError', 'URIError', 'TypeError', 4];
    expect((await take(8)).map((line) => JSON.parse(line))).toEqual(expected);
    expect(failedOn.sort()).toEqual(['big', 'quiet', 'reject', 'throw', undefined]);
  });

  test('without onError an error is a warning, and the stream ends behind the earlier replies', async () => {
    const fn = manual();
    const { send, ended, accepted } = await start(fn);
    send('a', 'bad', 'c', 'outlasts the connection');
    const [a, bad, c, last] = await fn.take(4);
    c.resolve(accepted.alloc.buffer().writeString('C\n'));
    bad.reject(new Error('it went wrong'));
    // Unread input must not turn the close into a reset.
    await send(...numbers(20_000));
    a.resolve('A\n');
    expect(await ended).toEqual(['A']);
    await accepted.closeFuture;
    last.resolve('dropped\n');
    expect(warnings.splice(0)).toMatchObject([
      { code: 'MILLRACE_UNHANDLED_ERROR', cause: { message: 'it went wrong' } },
    ]);
  });

  test('context.close() ends the stream behind that reply', async () => {
    const { send, ended } = await start(async (line, { close }) => {
      if (line === 'quit') close();
      return sleep(1, echo(line));
    });
    send('a', 'quit', 'b');
    expect(await ended).toEqual(['a', 'quit']);
  });

  test('the context has the channel, the peer, and a signal that a close aborts', async () => {
    const fn = manual();
    const { send, accepted } = await start(fn);
    send('a', 'b');
    const [a, b] = await fn.take(2);
    const { channel, remoteAddress, signal } = a.context;
    expect([channel === accepted, signal.aborted]).toEqual([true, false]);
    expect(remoteAddress).toBe(accepted.remoteAddress);
    const waiting = accepted.alloc.buffer().writeString('B\n');
    b.resolve(waiting);
    await nextTurn();
    accepted.abort();
    expect([signal.aborted, signal.reason.code]).toEqual([true, 'ERR_MILLRACE_CLOSED_CHANNEL']);
    expect(waiting.refCnt).toBe(0);
    a.reject(signal.reason);
  });

  test('a reply that shares the memory of its message needs no retain', async () => {
    const ways = [
      (frame) => frame,
      (frame) => frame.slice(1, 2),
      (frame) => frame.asReadOnly(),
      (frame) => frame.asBuffer(),
      (frame) => frame.copy(),
      (frame) => Unpooled.wrappedBuffer(Buffer.from('>'), frame.retain()),
    ];
    let next = 0;
    const served = await serve(layer, (chain) =>
      frames(chain)
        .add(new LengthFieldPrepender({ lengthFieldLength: 1 }))
        .respond(async (frame) => {
          const way = ways[next++];
          await sleep(next === 1 ? 5 : 0);
          return way(frame);
        }),
    );
    const chain = await dial(served);
    let text = '';
    chain.receive((bytes) => void (text += bytes.toString()));
    chain.channel.writeAndFlush('abc\n'.repeat(6));
    const expected = '\x03abc\x02bc\x03abc\x03abc\x03abc\x04>abc';
    await until(() => text.length >= expected.length);
    expect(text).toBe(expected);
  });

  test('an earlier frame of the same read is not taken for a slice of the message', async () => {
    let kept;
    const served = await serve(layer, (chain) =>
      frames(chain).respond((frame) => {
        if (frame.toString() === 'end') return '\n';
        if (frame.toString() === 'get') return kept;
        kept = frame.retain();
      }),
    );
    const { send, take } = await client(served);
    send('value', 'get', 'end');
    expect(await take(1)).toEqual(['value']);
  });

  test('receive releases a message when its call settles, and sends no result', async () => {
    const fn = manual();
    const served = await serve(layer, (chain) => frames(chain).receive(fn));
    const { channel, send, ended } = await client(served);
    send('a');
    channel.shutdownOutput();
    const [call] = await fn.take(1);
    await stalled(() => fn.calls.length);
    expect(call.message.toString()).toBe('a');
    call.resolve('ignored\n');
    expect([await ended, call.message.refCnt]).toEqual([[], 0]);
  });

  if (layer.isUnix) return;

  nativeOnly('node:net reads ahead, so the close is no reset');
  test('a peer that resets is no error and no warning, and aborts the signal', async () => {
    const onError = jest.fn();
    const called = deferred();
    const fn = (line, { signal }) => (called.resolve(signal), sleep(60_000, 'late\n', { signal }));
    const served = await serve(layer, (chain) => lines(chain).respond(fn, { onError }));
    // The reset comes from a relay, whose socket is Node's.
    const relay = await netListen();
    const { send } = await client({ layer, address: relay.address });
    const [near, far] = [await until(() => relay.peers[0]), await netConnect(served.address)];
    near.pipe(far).pipe(near);
    send('a');
    const signal = await called;
    const [accepted] = served.channels;
    far.resetAndDestroy();
    await accepted.closeFuture;
    await nextTurn();
    expect([signal.aborted, onError.mock.calls]).toEqual([true, []]);
  });

  test('a peer that leaves before its replies is no error and no warning', async () => {
    const { channel, send, take, accepted, served } = await start((line) => sleep(2, echo(line)), {
      concurrency: 1,
    });
    send(...numbers(30));
    await take(1);
    channel.close();
    await accepted.closeFuture;
    // A call may still be running, which a close without a timeout would report.
    await served.server.close();
  });

  test('a server that closes answers what it has read, and ends idle connections', async () => {
    const fn = manual();
    const options = { concurrency: 2 };
    const served = await serve(layer, (chain) =>
      lines(chain).respond((line) => (line === 'hello' ? 'hi\n' : fn(line)), options),
    );
    // None of them closes when it is sent the end.
    const connect = () => client(served, { allowHalfOpen: true });
    const [busy, idle] = [await connect(), await connect(), await connect()];
    idle.send('hello');
    await idle.take(1);
    busy.send(...numbers(20));
    await fn.take(2);
    const closed = served.server.close({ timeout: 30_000 });
    expect(await idle.ended).toEqual(['hi']);
    busy.send('too late');
    for (let i = 0; i < 20; i++) (await fn.take(i + 1))[i].resolve(echo(i));
    expect(await busy.ended).toEqual(numbers(20));
    await closed;
    expect(fn.calls.length).toBe(20);
  });

  test('a server closes although a peer never stops asking, and leaves no gap', async () => {
    let read = 0;
    const { channel, served, ended, take } = await start(
      async (line) => (read++, sleep(1, echo(line))),
    );
    const asking = (async () => {
      for (let i = 0; !channel.isInputShutdown; i++) {
        channel.writeAndFlush(echo(i)).addListener(() => {});
        await nextTurn();
      }
    })();
    await take(20);
    await served.server.close({ timeout: 30_000 });
    expect(await ended).toEqual(numbers(read));
    await asking;
  });
});
