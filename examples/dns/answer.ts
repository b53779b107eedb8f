// What an authoritative server says to a query. It knows nothing of sockets.
import {
  type Answer,
  AUTHORITATIVE_ANSWER,
  decode,
  encode,
  type OptAnswer,
  type Packet,
  type Question,
  RECURSION_DESIRED,
  TRUNCATED_RESPONSE,
} from 'dns-packet';
import { lookUp, ORIGIN, SOA } from './zone';

const [FORMERR, NXDOMAIN, NOTIMP, REFUSED] = [1, 3, 4, 5];
const HEADER_LENGTH = 12;
const IS_RESPONSE = 0x8000;
const OPCODE = 0x7800;
/** The longest datagram without EDNS, and with it the longest that no usual path fragments. */
const [PLAIN_SIZE, EDNS_SIZE] = [512, 1232];
const MAX_ALIASES = 8;

type Sections = Pick<Packet, 'answers' | 'authorities'> & { flags: number };

const isOurs = (name: string): boolean => name === ORIGIN || name.endsWith(`.${ORIGIN}`);

async function resolve(question: Question): Promise<Sections> {
  const answers: Answer[] = [];
  const flags = AUTHORITATIVE_ANSWER;
  let name = question.name.toLowerCase();
  if (!isOurs(name) || question.class !== 'IN') return { flags: REFUSED };
  while (isOurs(name) && answers.length < MAX_ALIASES) {
    const records = await lookUp(name);
    if (records === undefined) return { flags: flags | NXDOMAIN, answers, authorities: [SOA] };
    const found = records.filter(
      ({ type }) => type === question.type || question.type === ('ANY' as string),
    );
    if (found.length > 0) return { flags, answers: [...answers, ...found] };
    if (records[0].type !== 'CNAME') return { flags, answers, authorities: [SOA] };
    answers.push(records[0]);
    name = records[0].data;
  }
  return { flags, answers };
}

function parse(bytes: Buffer): Packet | undefined {
  try {
    return decode(bytes);
  } catch {
    return undefined;
  }
}

/** `undefined` for what is no query: two servers that answered responses would never stop. */
export async function answer(bytes: Buffer, transport: 'udp' | 'tcp'): Promise<Buffer | undefined> {
  if (bytes.length < HEADER_LENGTH || bytes.readUInt16BE(2) & IS_RESPONSE) return undefined;
  const id = bytes.readUInt16BE(0);
  const echoed = bytes.readUInt16BE(2) & (OPCODE | RECURSION_DESIRED);
  if (echoed & OPCODE) return encode({ type: 'response', id, flags: echoed | NOTIMP });
  const query = parse(bytes);
  const questions = query?.questions;
  if (questions?.length !== 1) return encode({ type: 'response', id, flags: echoed | FORMERR });

  const edns = query!.additionals?.find((record): record is OptAnswer => record.type === 'OPT');
  // Only version 0 exists. The extended code 1 is BADVERS.
  const extendedRcode = edns?.ednsVersion ? 1 : 0;
  const additionals = edns && [
    { ...edns, udpPayloadSize: EDNS_SIZE, extendedRcode, ednsVersion: 0, flags: 0, options: [] },
  ];
  const { flags, answers, authorities }: Sections = extendedRcode
    ? { flags: 0 }
    : await resolve(questions[0]);
  const reply = encode({
    type: 'response',
    id,
    flags: flags | echoed,
    questions,
    answers,
    authorities,
    additionals,
  });
  const limit = Math.min(Math.max(edns?.udpPayloadSize ?? 0, PLAIN_SIZE), EDNS_SIZE);
  if (transport === 'tcp' || reply.length <= limit) return reply;
  return encode({
    type: 'response',
    id,
    flags: flags | echoed | TRUNCATED_RESPONSE,
    questions,
    additionals,
  });
}
