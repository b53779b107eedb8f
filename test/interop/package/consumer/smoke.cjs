// Serves UDP on two threads, asks through millrace/dgram, and uses each native dependency.
const assert = require('node:assert');
const { once } = require('node:events');
const { readFileSync } = require('node:fs');
const { Readable } = require('node:stream');
const { text } = require('node:stream/consumers');

module.exports = async function smoke(millrace, dgram, initializer) {
  const server = await millrace.bindUdp({ host: '127.0.0.1', threads: 2, initializer });
  const threads = new Set();
  // Each new port is a new flow, which the kernel may give to either thread.
  for (let i = 0; i < 200 && threads.size < 2; i++) {
    const client = dgram.createSocket('udp4');
    client.send(`ping ${i}`, server.address.port, '127.0.0.1');
    const [reply] = await once(client, 'message', { signal: AbortSignal.timeout(30_000) });
    client.close();
    const [, request, thread] = /^(.*) on thread ([1-9]\d*)$/.exec(reply);
    assert.equal(request, `ping ${i}`);
    threads.add(thread);
  }
  await server.close();

  for (const format of ['lz4', 'snappy', 'fastlz', 'lzf']) {
    const plain = `${format} `.repeat(1000);
    const stream = Readable.from([Buffer.from(plain)])
      .pipe(millrace.createCompressStream(format))
      .pipe(millrace.createDecompressStream(format));
    assert.equal(await text(stream), plain);
  }

  const [, binary] = /node_modules\/millrace\/(.*\.node)/.exec(readFileSync('/proc/self/maps'));
  const node = parseInt(process.versions.node);
  console.log(JSON.stringify({ node, binary, threads: threads.size }));
};
