// Calls the RPC server through the pooled client, and prints each result.
//   node out/examples/rpc/call.js [--host 127.0.0.1] [--port 7000] [--count 1] whoami
//   node out/examples/rpc/call.js echo hello
import { parseArgs } from 'node:util';
import { RpcClient } from './client';

async function main(): Promise<void> {
  const { values: flags, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      host: { type: 'string', default: '127.0.0.1' },
      port: { type: 'string', default: '7000' },
      count: { type: 'string', default: '1' },
    },
  });
  if (!/^[1-9]\d{0,3}$/.test(flags.count)) throw new Error('--count must be from 1 to 9999');
  const [method = 'whoami', ...words] = positionals;
  const client = new RpcClient({ host: flags.host, port: Number(flags.port) });
  try {
    const call = (): Promise<Buffer> => client.call(method, words.join(' '));
    const results = await Promise.all(Array.from({ length: Number(flags.count) }, call));
    for (const result of results) console.log(result.toString());
  } finally {
    await client.close();
  }
}

main().catch((error: Error) => {
  console.error(error.message);
  process.exitCode = 1;
});
