// Validates arguments by the same rules as node:dgram.
import type { LookupOneOptions } from 'node:dns';
import { BlockList, isIP } from 'node:net';
import { bytesOfText } from '../../buffer/internal';
import { argumentError, coded, wrongType } from './errors';

export type Lookup = (
  host: string,
  family: number | LookupOneOptions,
  callback: (error: Error | null, ip: string) => void,
) => void;

export interface Options {
  readonly type: 'udp4' | 'udp6';
  readonly lookup?: Lookup;
  readonly signal?: AbortSignal;
  readonly reuseAddr?: boolean;
  readonly reusePort?: boolean;
  readonly ipv6Only?: boolean;
  readonly recvBufferSize?: number;
  readonly sendBufferSize?: number;
  readonly receiveBlockList?: BlockList;
  readonly sendBlockList?: BlockList;
}

/** Unknown options are ignored, as Node ignores them: programs pass their whole configuration. */
export function toOptions(given: unknown): Options {
  const source = (typeof given === 'object' && given !== null ? given : { type: given }) as Options;
  const options: Options = {
    type: source.type,
    lookup: source.lookup,
    signal: source.signal,
    reuseAddr: source.reuseAddr,
    reusePort: source.reusePort,
    ipv6Only: source.ipv6Only,
    recvBufferSize: toSizeOption('options.recvBufferSize', source.recvBufferSize),
    sendBufferSize: toSizeOption('options.sendBufferSize', source.sendBufferSize),
    receiveBlockList: toBlockList('options.receiveBlockList', source.receiveBlockList),
    sendBlockList: toBlockList('options.sendBlockList', source.sendBlockList),
  };
  const { type, lookup, signal } = options;
  if (lookup !== undefined && typeof lookup !== 'function') {
    throw wrongType('options.lookup', 'a function', lookup);
  }
  if (type !== 'udp4' && type !== 'udp6') {
    throw argumentError('ERR_SOCKET_BAD_TYPE', 'The socket type', "'udp4' or 'udp6'", type);
  }
  if (signal !== undefined && !('aborted' in Object(signal))) {
    throw wrongType('options.signal', 'an AbortSignal', signal);
  }
  return options;
}

function toSizeOption(name: string, size: number | undefined): number | undefined {
  if (!size) return undefined;
  if (checkNumber(name, size) >>> 0 === size) return size;
  throw argumentError('ERR_OUT_OF_RANGE', name, 'an unsigned 32-bit integer', size, RangeError);
}

function toBlockList(name: string, list: unknown): BlockList | undefined {
  if (!list) return undefined;
  if (list instanceof BlockList) return list;
  throw wrongType(name, 'a net.BlockList', list);
}

export function checkNumber(name: string, value: unknown): number {
  if (typeof value === 'number') return value;
  throw wrongType(name, 'a number', value);
}

export function checkString(name: string, value: unknown): string {
  if (typeof value === 'string') return value;
  throw wrongType(name, 'a string', value);
}

export function checkLiteral(name: string, value: unknown): string {
  const text = checkString(name, value);
  if (isIP(text) !== 0) return text;
  throw argumentError('ERR_INVALID_ARG_VALUE', name, 'an IP address', value);
}

/** A port may be given as text. */
export function toPort(value: unknown, min: 0 | 1): number {
  const port = typeof value === 'string' && value.trim() !== '' ? Number(value) : value;
  if (typeof port === 'number' && (port & 0xffff) === port && port >= min) return port;
  const expected = `an integer from ${min} to 65535`;
  throw argumentError('ERR_SOCKET_BAD_PORT', 'The port', expected, value, RangeError);
}

function toBytes(data: unknown): Uint8Array {
  if (data instanceof Uint8Array) return data;
  if (typeof data === 'string') return bytesOfText(data);
  if (ArrayBuffer.isView(data))
    return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
  throw wrongType('The message', 'made of strings, Buffers, TypedArrays or DataViews', data);
}

/** The bytes of a message, or of a list of its parts. They may be the caller's own memory. */
export function toPayload(message: unknown): Uint8Array {
  return Array.isArray(message) ? Buffer.concat(Array.from(message, toBytes)) : toBytes(message);
}

export function toRange(message: unknown, offset: unknown, length: unknown): Uint8Array {
  const bytes = toBytes(message);
  const start = (offset as number) >>> 0;
  const end = start + ((length as number) >>> 0);
  if (end <= bytes.length) return end - start === bytes.length ? bytes : bytes.subarray(start, end);
  const name = start > bytes.length ? 'offset' : 'length';
  throw coded(RangeError, 'ERR_BUFFER_OUT_OF_BOUNDS', `"${name}" is outside of buffer bounds`);
}
