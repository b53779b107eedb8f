import type { ByteBuf } from '../../../buffer';
import { toError } from '../../../common';
import { type Engine, type EngineOwner, PLAINTEXT_ORIGIN, RECORDS_ORIGIN } from '../engine';
import { verifyError } from '../errors';
import { loadTls } from '../node-modules';
import { type TlsHandlerOptions, toBuffer } from '../options';
import { seal, unseal } from '../sessions';
import { NativeAgreement } from './agreement';
import { Event, loadNativeTls, type NativeContext, type NativeTls, Status } from './binding';
import { dhSizeError, renegotiationError, sslError } from './errors';

const NONE = new Uint8Array(0);
const RECORD_PLAINTEXT = 16_384;
/** What the usual ciphers add to a record at most. Any more costs only another call. */
const RECORD_OVERHEAD = 29;
const DEFAULT_MIN_DH_SIZE = 1024;

/** For an engine that is dropped with its channel, as an `EmbeddedChannel` can be. */
const abandoned = new FinalizationRegistry<number>((id) => loadNativeTls()!.close(id));

/** A connection of Node's OpenSSL, which works straight on the buffers, and inside each call. */
export class NativeEngine implements Engine {
  agreement: NativeAgreement | undefined = undefined;
  error: Error | undefined = undefined;
  session: Buffer | undefined = undefined;
  canEncrypt = false;
  hasMadeCloseNotify = false;
  hasReceivedCloseNotify = false;
  /** The connection's number in the addon, or -1 once it is closed. */
  id: number;

  private readonly tls: NativeTls = loadNativeTls()!;
  private plaintext: ByteBuf | undefined = undefined;
  private records: ByteBuf | undefined = undefined;
  private held = 0;

  /** `scope` is that of its sessions. A client gives it up if it finds the wrong name. */
  constructor(
    private readonly options: TlsHandlerOptions,
    context: NativeContext,
    private scope: string | undefined,
    private readonly owner: EngineOwner,
  ) {
    const { tls } = this;
    const protocols = protocolList(options.ALPNProtocols);
    if (options.isServer) {
      const requests = options.requestCert ? 1 : 0;
      const requires = options.rejectUnauthorized === false ? 0 : 1;
      this.id = tls.accept(context, protocols, Buffer.from(scope!), requests, requires);
    } else {
      const session = options.session && unseal(toBuffer(options.session), scope!);
      const servername = Buffer.from(options.servername ?? '');
      this.id = tls.connect(context, protocols, servername, session ?? NONE);
    }
    abandoned.register(this, this.id, this);
    if (options.isServer) return;
    tls.decrypt(this.id, NONE, 0, 0, NONE, 0, 0);
    this.follow();
  }

  get isServer(): boolean {
    return this.options.isServer === true;
  }

  get canDecrypt(): boolean {
    return true;
  }

  get needsRecords(): boolean {
    return !this.canEncrypt;
  }

  get hasPlaintext(): boolean {
    return this.plaintext !== undefined;
  }

  decrypt(records: ByteBuf): void {
    if (this.error || this.hasReceivedCloseNotify || this.id < 0) return;
    const length = records.readableBytes;
    const room = this.held + length;
    const output = (this.plaintext = this.withRoom(this.plaintext, room, PLAINTEXT_ORIGIN));
    let count = this.run(true, records, records.readerIndex, length, output, room);
    this.held = this.tls.status[Status.Held];
    // What came with a handshake counts only if that peer is accepted.
    if (!this.follow()) count = 0;
    if (this.plaintext === undefined) return;
    output.writer += count;
    if (output.writer === 0) this.takePlaintext()!.release();
  }

  encrypt(plaintext: ByteBuf, index: number, length: number): void {
    const room = length + Math.ceil(length / RECORD_PLAINTEXT) * RECORD_OVERHEAD;
    const output = (this.records = this.withRoom(this.records, room, RECORDS_ORIGIN));
    output.writer += this.run(false, plaintext, index, length, output, room);
    this.follow();
  }

  end(): void {
    if (this.hasMadeCloseNotify) return;
    this.hasMadeCloseNotify = true;
    this.tls.end(this.id);
    this.follow();
  }

  takePlaintext(): ByteBuf | undefined {
    const { plaintext } = this;
    this.plaintext = undefined;
    // An index from the wire must not reach what another connection has left in the rest.
    plaintext?.storage.truncate(plaintext.writer);
    return plaintext;
  }

  takeRecords(): ByteBuf | undefined {
    const { records } = this;
    this.records = undefined;
    return records;
  }

  destroy(): void {
    if (this.id < 0) return;
    abandoned.unregister(this);
    this.tls.close(this.id);
    this.id = -1;
    this.canEncrypt = false;
    this.takePlaintext()?.release();
    this.takeRecords()?.release();
  }

  private withRoom(buffer: ByteBuf | undefined, room: number, origin: string): ByteBuf {
    return buffer ? buffer.ensureWritable(room) : this.owner.alloc.ioBuffer(room, origin);
  }

  /** Works on a range of `input`, and returns how much it has put behind the end of `output`. */
  private run(
    decrypts: boolean,
    input: ByteBuf,
    index: number,
    length: number,
    output: ByteBuf,
    room: number,
  ): number {
    const { storage } = input;
    let bytes: Uint8Array = storage.memory.bytes;
    let from = storage.offset + input.base + index;
    if (storage.isScattered) {
      input.getBytes(index, (bytes = Buffer.allocUnsafe(length)), (from = 0), length);
    } else {
      storage.check(input.base + index, length);
    }
    const target = output.storage.memory.bytes;
    const to = output.storage.offset + output.writer;
    return decrypts
      ? this.tls.decrypt(this.id, bytes, from, length, target, to, room)
      : this.tls.encrypt(this.id, bytes, from, length, target, to, room);
  }

  /** Acts on the status of the last call. Returns false if a handshake's peer has been refused. */
  private follow(): boolean {
    const { status } = this.tls;
    const events: number = status[Status.Events];
    const unsent = status[Status.Unsent];
    if (events !== 0 || unsent !== 0) {
      // The user's check may flush.
      this.canEncrypt = false;
      if (!this.handle(events, unsent)) return false;
    }
    this.canEncrypt = (events & Event.InHandshake) === 0;
    return true;
  }

  private handle(events: number, unsent: number): boolean {
    const { tls } = this;
    if (events & Event.Renegotiation && this.isServer) {
      this.error ??= renegotiationError();
      return true;
    }
    // As from node:tls, a peer that is refused gets neither the last flight nor a ticket.
    if (events & Event.HandshakeDone && !this.judgePeer()) return false;
    if (unsent > 0) {
      const output = (this.records = this.withRoom(this.records, unsent, RECORDS_ORIGIN));
      const { memory, offset } = output.storage;
      output.writer += tls.takeUnsent(this.id, memory.bytes, offset + output.writer, unsent);
    }
    if (events & Event.NewSession) this.session = seal(tls.takeSession(this.id), this.scope);
    if (events & Event.CloseNotify) this.hasReceivedCloseNotify = true;
    if (events & Event.Failed) this.error ??= sslError(tls.failure(this.id));
    return true;
  }

  private judgePeer(): boolean {
    const { options } = this;
    const agreement = new NativeAgreement(this.tls, this);
    if (!options.isServer || options.requestCert) {
      const [fault, text, dhBits] = this.tls.verdict(this.id);
      if (!options.isServer && dhBits > 0 && dhBits < (options.minDHSize ?? DEFAULT_MIN_DH_SIZE)) {
        this.error ??= dhSizeError(dhBits);
        return false;
      }
      const refusal = fault === 0 ? this.checkName(agreement) : verifyError(fault, text);
      agreement.authorized = !refusal;
      agreement.authorizationError = refusal && (refusal.code || refusal.message);
      if (options.rejectUnauthorized !== false) this.error ??= refusal;
    }
    // The user's check may have closed the channel.
    if (this.error || this.id < 0) return false;
    this.agreement = agreement;
    return true;
  }

  private checkName(agreement: NativeAgreement): NodeJS.ErrnoException | undefined {
    const { options } = this;
    // A session is offered only to the name that it has been checked for.
    if (options.isServer || agreement.isSessionReused()) return undefined;
    const check = options.checkServerIdentity ?? loadTls().checkServerIdentity;
    const name = options.servername || options.host || 'localhost';
    let refusal: unknown;
    try {
      refusal = check(name, agreement.getPeerCertificate(true)!);
      if (!refusal) return undefined;
    } catch (error) {
      refusal = error;
    }
    this.scope = undefined;
    return toError(refusal);
  }
}

/** The names as they are sent: each behind its length. */
function protocolList(names: TlsHandlerOptions['ALPNProtocols']): Uint8Array {
  if (names === undefined) return NONE;
  if (ArrayBuffer.isView(names)) return toBuffer(names);
  const parts = names.map((name) => Buffer.from(name));
  return Buffer.concat(parts.flatMap((part) => [Uint8Array.of(part.length), part]));
}
