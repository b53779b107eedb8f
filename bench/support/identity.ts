// The P-256 certificate that the TLS servers of every language share.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ROOT } from './peers';

export const KEY_FILE = join(ROOT, 'out/peers/key.pem');
export const CERT_FILE = join(ROOT, 'out/peers/cert.pem');

export async function writeIdentity(): Promise<void> {
  // The servers import this module too, and are not to have the generator in their heap.
  const { generate } = await import('selfsigned');
  const name = [{ name: 'commonName', value: 'localhost' }];
  const { private: key, cert } = await generate(name, { keyType: 'ec', algorithm: 'sha256' });
  mkdirSync(dirname(KEY_FILE), { recursive: true });
  writeFileSync(KEY_FILE, key);
  writeFileSync(CERT_FILE, cert);
}

export function readIdentity(): { key: string; cert: string } {
  return { key: readFileSync(KEY_FILE, 'utf8'), cert: readFileSync(CERT_FILE, 'utf8') };
}
