// `millrace/dgram/register`. It changes Node's own module, which reaches every way to load that:
// `require`, `import` and `process.getBuiltinModule`, with no loader hooks.
import builtin from 'node:dgram';
import { syncBuiltinESMExports } from 'node:module';
import dgram from './dgram';

Object.assign(builtin, { createSocket: dgram.createSocket, Socket: dgram.Socket });
syncBuiltinESMExports();
