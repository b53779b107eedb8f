import { type HttpResponse, JSON_TYPE, TEXT_TYPE } from './response';
import { currentDateLine, fieldsOf, formatHead, lengthLine } from './response-head';

/** Up to this many characters, a loop copies text faster than a call into Node does. */
const MAX_LENGTH = 96;
const CAPACITY = 512;

/**
 * The bytes of the last short response of one type. The next one mostly has the same head, so only
 * its body is stored.
 */
class Template {
  private readonly space = Buffer.alloc(CAPACITY);
  private bytes = this.space.subarray(0, 0);
  private dateLine = '';
  private bodyLength = -1;

  fill(response: HttpResponse, body: string): Uint8Array | undefined {
    const { space } = this;
    const { length } = body;
    const dateLine = currentDateLine();
    if (length !== this.bodyLength || dateLine !== this.dateLine) {
      const head = formatHead(response, fieldsOf(response), lengthLine(length), '');
      this.bytes = space.subarray(0, space.write(head, 'latin1') + length);
      this.bodyLength = length;
      this.dateLine = dateLine;
    }
    const start = this.bytes.length - length;
    let bits = 0;
    for (let i = 0; i < length; i++) bits |= space[start + i] = body.charCodeAt(i);
    return bits < 0x80 ? this.bytes : undefined;
  }
}

const [TEXT, JSON_TEXT] = [new Template(), new Template()];

/**
 * The bytes of a 200 response to HTTP/1.1 with keep-alive, if it has no headers of its own and a short
 * body of ASCII. They are valid only until the next call, so the caller must copy them.
 */
export function encodeIfShort(response: HttpResponse): Uint8Array | undefined {
  const { body, defaultType } = response;
  if (typeof body !== 'string' || body.length > MAX_LENGTH || response.status !== 200)
    return undefined;
  if (response.ownHeaders !== undefined || response.statusText !== undefined) return undefined;
  if (defaultType === TEXT_TYPE) return TEXT.fill(response, body);
  return defaultType === JSON_TYPE ? JSON_TEXT.fill(response, body) : undefined;
}
