// Anyone can forge the source of a datagram. A cookie that comes back proves that the sender receives
// at its address, and the server has stored nothing in between.
import { createHmac, timingSafeEqual } from 'node:crypto';
import type { InetAddress } from 'millrace';

/** A cookie is good in the period in which it was made, and in the next. */
const PERIOD = 30_000;

function sign(secret: Uint8Array, { host, port }: InetAddress, age: number): Buffer {
  const period = Math.floor(Date.now() / PERIOD) - age;
  return createHmac('sha256', secret).update(`${period} ${host} ${port}`).digest().subarray(0, 16);
}

export function makeCookie(secret: Uint8Array, sender: InetAddress): string {
  return sign(secret, sender, 0).toString('hex');
}

/** `cookie` must be 32 hex digits. */
export function isGoodCookie(secret: Uint8Array, sender: InetAddress, cookie: string): boolean {
  const given = Buffer.from(cookie, 'hex');
  return [0, 1].some((age) => timingSafeEqual(given, sign(secret, sender, age)));
}
