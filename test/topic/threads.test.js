// Topics across threads. Each test has a process of its own.
const { join } = require('node:path');
const { inChild, root } = require('../support/helpers');

/** Runs `main(millrace, spawn)` in a child. `spawn(fn, data)` resolves once `fn` has run in a worker. */
function withWorkers(main) {
  const run = (millrace, { main, root }) => {
    const { once } = require('node:events');
    const { Worker } = require('node:worker_threads');
    const spawn = async (fn, workerData) => {
      const source = `
        const threads = require('node:worker_threads');
        (${fn})(require(${JSON.stringify(root)}), threads);
        threads.parentPort.postMessage('started');`;
      const worker = new Worker(source, { eval: true, workerData });
      await once(worker, 'message');
      return worker;
    };
    return eval(main)(millrace, spawn, once);
  };
  return inChild(run, { argument: { main: String(main), root } });
}

test('each kind of message crosses between sibling workers and back, as it was published', async () => {
  const got = await withWorkers(async ({ Topic }, spawn) => {
    const { inspect } = require('node:util');
    const got = [];
    const done = new Promise((resolve) =>
      new Topic('back').listen((each) => (each === 'end' ? resolve() : got.push(inspect(each)))),
    );
    const relay = await spawn(({ ByteBuf, Topic }) => {
      const back = new Topic('back');
      new Topic('out').listen((each) => back.publish(each instanceof ByteBuf ? `<${each}>` : each));
    });
    await spawn(({ Topic, Unpooled }) => {
      const out = new Topic('out');
      const [state, bytes] = [{ list: [1], at: new Date(0) }, Buffer.from('ab')];
      for (const each of [
        'é',
        state,
        bytes,
        Unpooled.copiedBuffer('c'),
        new Set([1n]),
        { a: [null, 'b'] },
        [-0, NaN],
        { a: undefined },
        'end',
      ]) {
        out.publish(each);
      }
      state.list.push(2);
      bytes.fill(0);
    });
    await done;
    await relay.terminate();
    return got;
  });
  expect(got).toEqual([
    "'é'",
    '{ list: [ 1 ], at: 1970-01-01T00:00:00.000Z }',
    '<Buffer 61 62>',
    "'<c>'",
    'Set(1) { 1n }',
    "{ a: [ null, 'b' ] }",
    '[ -0, NaN ]',
    '{ a: undefined }',
  ]);
});

test("each publisher's messages arrive once and in order", async () => {
  const result = await withWorkers(async ({ Topic }, spawn, once) => {
    const next = [0, 0];
    let faults = 0;
    new Topic('count').listen(([id, n]) => (faults += n === next[id]++ ? 0 : 1));
    const publish = async ({ Topic }, { workerData }) => {
      const topic = new Topic('count');
      for (let n = 0; n < 20_000; n++) {
        topic.publish([workerData, n]);
        if (n % 97 === 0) await new Promise(setImmediate);
      }
    };
    await Promise.all([0, 1].map(async (id) => once(await spawn(publish, id), 'exit')));
    while (next[0] + next[1] < 40_000) await new Promise(setImmediate);
    return [next, faults];
  });
  expect(result).toEqual([[20_000, 20_000], 0]);
});

test('a blocked thread has a bound, its losses are counted, and the others get everything', async () => {
  const { dropped, here, there } = await withWorkers(async ({ Topic }, spawn, once) => {
    const cell = new Int32Array(new SharedArrayBuffer(4));
    const worker = await spawn(({ Topic }, { parentPort, workerData }) => {
      let count = 0;
      new Topic('big').listen(() => count++);
      new Topic('end').listen(() => parentPort.postMessage(count));
      setImmediate(() => Atomics.wait(workerData, 0, 0));
      Atomics.store(workerData, 0, 0);
    }, cell);
    await require('node:timers/promises').setTimeout(50);
    const [topic, end] = [new Topic('big'), new Topic('end')];
    let here = 0;
    topic.listen(() => here++);
    for (let i = 0; i < 100; i++) topic.publish(Buffer.alloc(2 ** 20));
    Atomics.store(cell, 0, 1);
    Atomics.notify(cell, 0);
    const timer = setInterval(() => end.publish('end'), 20);
    const [there] = await once(worker, 'message');
    clearInterval(timer);
    await worker.terminate();
    return { dropped: topic.stats().dropped, here, there };
  });
  expect([here, there, dropped]).toEqual([100, 32, 68]);
});

test('a thread that has died is sent nothing, and its successor gets messages', async () => {
  const result = await withWorkers(async ({ Topic }, spawn, once) => {
    const echo = ({ Topic }, { parentPort }) =>
      new Topic('a').listen((m) => parentPort.postMessage(m));
    const topic = new Topic('a');
    const got = [];
    for (const message of [1, 2]) {
      const worker = await spawn(echo);
      topic.publish(message);
      got.push(...(await once(worker, 'message')));
      await worker.terminate();
      for (let i = 0; i < 40; i++) topic.publish(Buffer.alloc(2 ** 20));
    }
    return [got, topic.stats().dropped];
  });
  expect(result).toEqual([[1, 2], 0]);
});

test("a server's topic survives a worker's replacement, and delivers before a close", async () => {
  const main = async ({ bindTcp, Topic }, module) => {
    const { once } = require('node:events');
    const { setTimeout: sleep } = require('node:timers/promises');
    const server = await bindTcp({
      host: '127.0.0.1',
      port: 0,
      threads: 1,
      initializer: module,
      onWorkerError() {},
    });
    const connect = async () => {
      const socket = require('node:net').connect(server.address.port, '127.0.0.1');
      await once(
        socket.on('error', () => {}),
        'data',
      );
      return socket.pause();
    };
    (await connect()).write('die\n');
    while ((await server.stats())[0].restarts === 0) await sleep(10);
    const socket = await connect();
    const news = new Topic('news');
    for (let i = 0; i < 1000; i++) news.publish(`${i},`);
    const [chunks] = await Promise.all([socket.toArray(), server.close()]);
    return chunks.join('');
  };
  const expected = Array.from({ length: 1000 }, (_, i) => `${i},`).join('');
  expect(await inChild(main, { argument: join(__dirname, 'relay.js') })).toBe(expected);
});
