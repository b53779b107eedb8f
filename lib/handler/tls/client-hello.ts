// The one reader of a client's first handshake message. See RFC 8446, 4.1.2, RFC 6066, 3, and
// RFC 7301, 3.1.

const HANDSHAKE_RECORD = 22;
const MAJOR_VERSION = 3;
const RECORD_HEADER = 5;
const MAX_FRAGMENT = 16_384;
const CLIENT_HELLO = 1;
const MESSAGE_HEADER = 4;
const VERSION_AND_RANDOM = 2 + 32;
const SERVER_NAME = 0;
const HOST_NAME = 0;
const ALPN = 16;

/** The most that a hello may take, with the headers of its records. Real ones take about 2 KiB. */
const MAX_HELLO_BYTES = 128 * 1024;
const MAX_NAME = 255;
/** Labels with dots between them. Some clients send underscores, or an IPv6 address. */
const HOST = /^[\w:-]+(\.[\w:-]+)*$/;

const NOT_TLS = 'the client did not begin with a ClientHello';
const TOO_LONG = `the ClientHello is longer than ${MAX_HELLO_BYTES} bytes`;
const MALFORMED = 'the ClientHello is malformed';

/** What a TLS client asks for in its first message. Nothing in it has been authenticated. */
export interface ClientHello {
  /**
   * The host name, in lower case and without a final dot. It is `undefined` if the client has sent
   * none, or text that is no host name.
   */
  readonly servername: string | undefined;
  /** The application protocols on offer, in the client's order. It may be empty. */
  readonly alpnProtocols: readonly string[];
}

/** A hello that has been read. */
export interface ReadHello {
  readonly hello: ClientHello;
  /** The name exactly as it was sent, which is how OpenSSL reports it. */
  readonly sentName: string | undefined;
}

/** Collects the first bytes of a client until they hold a ClientHello, or cannot be one. */
export class ClientHelloReader {
  /** Set once the hello is complete and well formed. */
  result: ReadHello | undefined = undefined;
  /** Set in place of `result`. It says why the bytes are no hello. */
  fault: string | undefined = undefined;

  private buffer: Buffer = Buffer.alloc(0);
  private length = 0;
  /** Where the first record starts that has not arrived whole. */
  private nextRecord = 0;
  /** How many bytes of handshake messages the whole records hold. */
  private received = 0;
  /** The length of the hello with its header, once that header has arrived. */
  private messageLength = Infinity;

  /** All that has been added, which may go on behind the hello. */
  get bytes(): Buffer {
    return this.buffer.subarray(0, this.length);
  }

  get isDone(): boolean {
    return this.result !== undefined || this.fault !== undefined;
  }

  /** Whether the client has begun with something else than TLS, and would not understand an alert. */
  get isOtherProtocol(): boolean {
    return this.fault === NOT_TLS;
  }

  /** Keeps `bytes`, which the caller must not change afterwards. Returns `isDone`. */
  add(bytes: Buffer): boolean {
    this.append(bytes);
    if (!this.isDone) this.fault = this.readRecords(this.bytes);
    return this.isDone;
  }

  private append(bytes: Buffer): void {
    const { length } = this;
    this.length += bytes.length;
    if (length === 0) return void (this.buffer = bytes);
    // The spare room makes a hello in small pieces cost linear time.
    if (this.length > this.buffer.length) {
      this.buffer = Buffer.concat([this.buffer], Math.max(this.length, 2 * length));
    }
    bytes.copy(this.buffer, length);
  }

  /** Returns the fault, as soon as a byte shows one. */
  private readRecords(bytes: Buffer): string | undefined {
    while (this.received < this.messageLength) {
      const at = this.nextRecord;
      const differs = (offset: number, expected: number): boolean =>
        at + offset < bytes.length && bytes[at + offset] !== expected;
      if (differs(0, HANDSHAKE_RECORD) || differs(1, MAJOR_VERSION)) {
        return at === 0 ? NOT_TLS : MALFORMED;
      }
      if (bytes.length < at + RECORD_HEADER) return undefined;
      const size = bytes.readUInt16BE(at + 3);
      const end = at + RECORD_HEADER + size;
      if (size === 0 || size > MAX_FRAGMENT) return MALFORMED;
      if (end > MAX_HELLO_BYTES) return TOO_LONG;
      if (at === 0 && differs(RECORD_HEADER, CLIENT_HELLO)) return NOT_TLS;
      if (bytes.length < end) return undefined;
      this.nextRecord = end;
      this.received += size;
      if (this.messageLength !== Infinity || this.received < MESSAGE_HEADER) continue;
      this.messageLength = MESSAGE_HEADER + this.joinFragments(MESSAGE_HEADER).readUIntBE(1, 3);
      if (this.messageLength > MAX_HELLO_BYTES) return TOO_LONG;
    }
    try {
      this.result = parse(new Fields(this.joinFragments(this.messageLength)));
      return undefined;
    } catch {
      return MALFORMED;
    }
  }

  /** The first `length` bytes that the records hold. The last record may go on behind the hello. */
  private joinFragments(length: number): Buffer {
    const { buffer } = this;
    const joined = Buffer.allocUnsafe(length);
    for (let at = 0, filled = 0; filled < length;) {
      const start = at + RECORD_HEADER;
      at = start + buffer.readUInt16BE(at + 3);
      filled += buffer.copy(joined, filled, start, at);
    }
    return joined;
  }
}

/** A cursor over a part of the hello. It throws where a field does not fit into that part. */
class Fields {
  constructor(
    private readonly bytes: Buffer,
    private at = 0,
    private readonly end = bytes.length,
  ) {}

  get isEmpty(): boolean {
    return this.at === this.end;
  }

  /** Returns where the skipped bytes start. */
  skip(length: number): number {
    check(this.at + length <= this.end);
    return (this.at += length) - length;
  }

  number(width: number): number {
    return this.bytes.readUIntBE(this.skip(width), width);
  }

  /** The bytes behind a length of `width` bytes. */
  vector(width: number): Fields {
    const start = this.skip(this.number(width));
    return new Fields(this.bytes, start, this.at);
  }

  /** A vector that nothing may follow. */
  lastVector(width: number): Fields {
    const vector = this.vector(width);
    check(this.isEmpty);
    return vector;
  }

  /** The rest, which must not be empty. */
  text(): string {
    check(!this.isEmpty);
    return this.bytes.toString('latin1', this.at, this.end);
  }
}

function check(isWellFormed: boolean): void {
  if (!isWellFormed) throw new RangeError(MALFORMED);
}

/** Two names, or two of an extension, are refused: a server behind a proxy might take the other. */
function parse(message: Fields): ReadHello {
  message.skip(MESSAGE_HEADER + VERSION_AND_RANDOM);
  // The session id, the cipher suites and the compression methods.
  for (const width of [1, 2, 1]) message.vector(width);
  let sentName: string | undefined;
  const alpnProtocols: string[] = [];
  const extensions = message.isEmpty ? message : message.lastVector(2);
  while (!extensions.isEmpty) {
    const type = extensions.number(2);
    const content = extensions.vector(2);
    if (type === SERVER_NAME) {
      const names = content.lastVector(2);
      check(sentName === undefined && names.number(1) === HOST_NAME);
      sentName = names.lastVector(2).text();
    } else if (type === ALPN) {
      const names = content.lastVector(2);
      check(alpnProtocols.length === 0 && !names.isEmpty);
      while (!names.isEmpty) alpnProtocols.push(names.vector(1).text());
    }
  }
  return { hello: { servername: sentName && toHostName(sentName), alpnProtocols }, sentName };
}

/**
 * The form in which names are compared, or `undefined` for what is no host name. Programs put the
 * name into paths and logs, so a slash or a control character must not get through.
 */
export function toHostName(text: string): string | undefined {
  const name = text.endsWith('.') ? text.slice(0, -1) : text;
  return name.length <= MAX_NAME && HOST.test(name) ? name.toLowerCase() : undefined;
}
