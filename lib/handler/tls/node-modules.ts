// Loading these takes milliseconds, which programs without TLS should not pay.
/* eslint-disable @typescript-eslint/no-require-imports */
import type * as Crypto from 'node:crypto';
import type * as Tls from 'node:tls';
import { withRealTurns } from '../../common';

let tls: typeof Tls | undefined;
let crypto: typeof Crypto | undefined;

export const loadTls = (): typeof Tls =>
  (tls ??= withRealTurns(() => require('node:tls') as typeof Tls));
export const loadCrypto = (): typeof Crypto => (crypto ??= require('node:crypto') as typeof Crypto);
