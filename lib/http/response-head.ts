// Turns a response's status and headers into the text of its head.
import { STATUS_CODES } from 'node:http';
import { InvalidArgumentError } from '../common';
import type { HttpHeaders } from './headers';
import { type HttpResponse, JSON_TYPE, TEXT_TYPE } from './response';
import { parseLength, splitList } from './syntax';

/** A response's own headers as text, apart from those that the codec decides. */
export class OwnFields {
  readonly text: string = '';
  /** The `Content-Length` that the program has stated. */
  readonly length: number | undefined = undefined;
  /** Whether the program has asked for the connection to close. */
  readonly closes: boolean = false;
  readonly hasDate: boolean = false;
  readonly isEventStream: boolean = false;

  /** Throws if the headers state a framing that cannot be sent. */
  constructor(
    headers: HttpHeaders | undefined,
    readonly defaultType: string | undefined,
  ) {
    let hasType = false;
    const options = headers?.has('upgrade') ? ['Upgrade'] : [];
    for (const { key, name, value } of headers?.fields ?? []) {
      if (key === 'content-length') {
        this.length = statedLength(value, this.length);
      } else if (key === 'transfer-encoding') {
        if (value.toLowerCase() === 'chunked') continue;
        throw new InvalidArgumentError('The header Transfer-Encoding', 'left to the codec', value);
      } else if (key === 'connection') {
        for (const option of splitList(value)) {
          if (/^close$/i.test(option)) this.closes = true;
          else if (!/^(keep-alive|upgrade)$/i.test(option)) options.push(option);
        }
      } else {
        if (key === 'date') this.hasDate = true;
        if (key === 'content-type') hasType = true;
        if (key === 'content-type') this.isEventStream = /^text\/event-stream/i.test(value);
        this.text += `${name}: ${value}\r\n`;
      }
    }
    if (!hasType && defaultType !== undefined) this.text += `Content-Type: ${defaultType}\r\n`;
    if (options.length > 0) this.text += `Connection: ${options.join(', ')}\r\n`;
  }
}

function statedLength(value: string, earlier: number | undefined): number {
  const length = parseLength(value);
  if (length !== undefined && length === (earlier ?? length)) return length;
  throw new InvalidArgumentError('The header Content-Length', 'one number of bytes', value);
}

const NO_FIELDS = new OwnFields(undefined, undefined);
const TEXT_FIELDS = new OwnFields(undefined, TEXT_TYPE);
const JSON_FIELDS = new OwnFields(undefined, JSON_TYPE);

/** The result is kept with the headers, for a response that is sent again and again. */
export function fieldsOf({ ownHeaders, defaultType }: HttpResponse): OwnFields {
  if (ownHeaders === undefined) {
    return defaultType === TEXT_TYPE ? TEXT_FIELDS : defaultType ? JSON_FIELDS : NO_FIELDS;
  }
  const kept = ownHeaders.encoded as OwnFields | undefined;
  if (kept !== undefined && kept.defaultType === defaultType) return kept;
  return (ownHeaders.encoded = new OwnFields(ownHeaders, defaultType));
}

const statusLines = new Map<number, string>();

function statusLine({ status, statusText }: HttpResponse): string {
  if (statusText !== undefined) return `HTTP/1.1 ${status} ${statusText}\r\n`;
  let line = statusLines.get(status);
  if (line === undefined) {
    statusLines.set(status, (line = `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ''}\r\n`));
  }
  return line;
}

let dateSecond = NaN;
let dateLine = '';

export function currentDateLine(): string {
  const second = Math.floor(Date.now() / 1000);
  if (second !== dateSecond) {
    dateSecond = second;
    dateLine = `Date: ${new Date(second * 1000).toUTCString()}\r\n`;
  }
  return dateLine;
}

/** The whole head, as Latin-1 text. `framing` and `connection` are whole lines, or empty. */
export function formatHead(
  response: HttpResponse,
  fields: OwnFields,
  framing: string,
  connection: string,
): string {
  const date = fields.hasDate ? '' : currentDateLine();
  return `${statusLine(response)}${fields.text}${date}${connection}${framing}\r\n`;
}

export const lengthLine = (length: number): string => `Content-Length: ${length}\r\n`;
