// OpenSSL resumes a session before it tells anyone which name the client asks for. That name is
// part of the session's scope, so it is read here first. See RFC 8446, 4.1.2, and RFC 6066, 3.

const HANDSHAKE_RECORD = 22;
const RECORD_HEADER = 5;
const MESSAGE_HEADER = 4;
const SERVER_NAME = 0;
/** OpenSSL refuses a longer record, or a longer ClientHello. */
const MAX_RECORD = RECORD_HEADER + 16_384;
const MAX_LENGTH = 131_396;

/** Collects the first bytes of a client. It judges nothing: what is malformed names no server. */
export class ClientHello {
  /** All that has been added. */
  readonly chunks: Buffer[] = [];

  private unread = Buffer.alloc(0);
  private readonly fragments: Buffer[] = [];
  private missing: number | undefined = undefined;

  /** Keeps `bytes`. Returns whether more of them could not change `servername`. */
  add(bytes: Buffer): boolean {
    this.chunks.push(bytes);
    let unread = Buffer.concat([this.unread, bytes]);
    while (unread.length > 0) {
      if (unread[0] !== HANDSHAKE_RECORD) return true;
      if (unread.length < RECORD_HEADER) break;
      const end = RECORD_HEADER + unread.readUInt16BE(3);
      if (end === RECORD_HEADER || end > MAX_RECORD) return true;
      if (unread.length < end) break;
      if (this.addFragment(unread.subarray(RECORD_HEADER, end))) return true;
      unread = unread.subarray(end);
    }
    this.unread = unread;
    return false;
  }

  get servername(): string | undefined {
    const messages = Buffer.concat(this.fragments);
    try {
      // The last record may go on after the hello, and OpenSSL looks for no name there.
      const hello = messages.subarray(0, MESSAGE_HEADER + messages.readUIntBE(1, 3));
      // Past the version and the random, the session id, the ciphers and the compressions.
      let at = MESSAGE_HEADER + 2 + 32;
      for (const width of [1, 2, 1]) at += width + hello.readUIntBE(at, width);
      for (at += 2; hello.readUInt16BE(at) !== SERVER_NAME;) at += 4 + hello.readUInt16BE(at + 2);
      // Past the extension's header, the length of its list and the type of the one name.
      at += 4 + 2 + 1;
      return hello.toString('latin1', at + 2, at + 2 + hello.readUInt16BE(at));
    } catch {
      return undefined; // The hello has ended.
    }
  }

  private addFragment(fragment: Buffer): boolean {
    this.fragments.push(fragment);
    if (this.missing !== undefined) return (this.missing -= fragment.length) <= 0;
    const start = Buffer.concat(this.fragments);
    if (start.length < MESSAGE_HEADER) return false;
    this.missing = MESSAGE_HEADER + start.readUIntBE(1, 3) - start.length;
    return this.missing <= 0 || this.missing > MAX_LENGTH;
  }
}
