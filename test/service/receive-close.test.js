// A sender that awaits no replies cannot tell what a closing server has dropped.
const { nextTurn, sleep, until } = require('../support/helpers');
const { client, LAYERS, lines, manual, serve, TCP, warnings } = require('./support');

const numbers = (count, width = 0) =>
  Array.from({ length: count }, (_, i) => String(i).padStart(width));

describe.each(LAYERS.filter(({ isUnix }) => !isUnix))('over $name', (layer) => {
  test('a closing server delivers a backlog that still waits in the kernel', async () => {
    const got = [];
    const sent = numbers(3000, 200);
    const served = await serve(layer, (chain) =>
      lines(chain).receive(async (line, { signal }) => {
        await nextTurn();
        got.push(signal.aborted || line);
      }),
    );
    const { channel, send } = await client(served);
    send(...sent);
    channel.shutdownOutput();
    await until(() => got.length > 0);
    await served.server.close({ timeout: 30_000 });
    expect(got).toEqual(sent);
  });

  test('a sender that never pauses is asked to stop, and loses nothing', async () => {
    const got = [];
    const served = await serve(layer, (chain) =>
      lines(chain).receive(async (line) => void got.push(await sleep(2, line))),
    );
    const { channel, send } = await client(served, { allowHalfOpen: true });
    let sent = 0;
    const sending = (async () => {
      for (; !channel.isInputShutdown; await nextTurn()) send(sent++);
      // Those of a real network that are under way when the end arrives.
      send(sent++, sent++);
      await channel.shutdownOutput();
    })();
    await until(() => got.length > 20);
    await served.server.close({ timeout: 30_000 });
    await sending;
    expect(got.sort((a, b) => a - b)).toEqual(numbers(sent));
  });

  test('what had been read may still be answered, and a silent peer is left', async () => {
    const fn = manual();
    const served = await serve(layer, (chain) =>
      lines(chain).receive(
        async (line, { channel }) => void channel.writeAndFlush(`${await fn(line)}\n`),
        { concurrency: 2 },
      ),
    );
    const [busy] = [
      await client(served, { allowHalfOpen: true }),
      await client(served, { allowHalfOpen: true }),
    ];
    busy.send(...numbers(10));
    await fn.take(2);
    const closed = served.server.close({ timeout: 30_000 });
    for (let i = 0; i < 10; i++) (await fn.take(i + 1))[i].resolve(i);
    expect(await busy.ended).toEqual(numbers(10));
    await closed;
  });
});

test('a sender that ignores the end is cut off at the timeout, with a warning', async () => {
  let got = 0;
  const served = await serve(TCP, (chain) => lines(chain).receive(() => void got++));
  const { channel, send } = await client(served, { allowHalfOpen: true });
  const sending = (async () => {
    for (; channel.isOpen; await nextTurn()) send('more').addListener(() => {});
  })();
  await until(() => got > 0);
  await served.server.close({ timeout: 250 });
  channel.close();
  await sending;
  expect((await served.server.stats())[0].cutConnections).toBe(1);
  expect(warnings.splice(0)).toMatchObject([{ code: 'MILLRACE_SERVER_LOSS' }]);
});
