// The records of example.test. A real server would ask a database here.
import type { Answer } from 'dns-packet';

export const ORIGIN = 'example.test';

const ttl = 300;
const at = (label: string): string => `${label}.${ORIGIN}`;

export const SOA: Answer = {
  type: 'SOA',
  name: ORIGIN,
  ttl,
  data: {
    mname: at('ns'),
    rname: at('hostmaster'),
    serial: 1,
    refresh: 3600,
    retry: 600,
    expire: 604_800,
    minimum: ttl,
  },
};

const RECORDS: Answer[] = [
  SOA,
  { type: 'NS', name: ORIGIN, ttl, data: at('ns') },
  { type: 'MX', name: ORIGIN, ttl, data: { preference: 10, exchange: at('mail') } },
  { type: 'A', name: at('ns'), ttl, data: '192.0.2.53' },
  { type: 'A', name: at('mail'), ttl, data: '192.0.2.25' },
  { type: 'A', name: at('www'), ttl, data: '192.0.2.80' },
  { type: 'AAAA', name: at('www'), ttl, data: '2001:db8::80' },
  { type: 'CNAME', name: at('blog'), ttl, data: at('www') },
  // Too long for a datagram, so a client has to ask again over TCP.
  { type: 'TXT', name: at('long'), ttl, data: [...'abcdefgh'].map((letter) => letter.repeat(250)) },
];

const byName = new Map<string, Answer[]>();
for (const record of RECORDS) byName.set(record.name, [...(byName.get(record.name) ?? []), record]);

/** All records of a name in lower case, or `undefined` if there is no such name. */
export function lookUp(name: string): Promise<Answer[] | undefined> {
  return Promise.resolve(byName.get(name));
}
