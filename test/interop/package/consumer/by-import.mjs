import assert from 'node:assert';
import { createRequire } from 'node:module';
import * as millrace from 'millrace';
import dgram, { createSocket, Socket } from 'millrace/dgram';
import smoke from './smoke.cjs';

for (const [name, value] of Object.entries(createRequire(import.meta.url)('millrace'))) {
  assert.equal(millrace[name], value, name);
}
assert.deepStrictEqual({ createSocket, Socket }, dgram);
await smoke(millrace, dgram, new URL('./echo.mjs', import.meta.url));
