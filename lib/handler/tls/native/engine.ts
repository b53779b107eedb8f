import type { ByteBuf } from '../../../buffer';
import type { Agreement } from '../agreement';
import type { ReadHello } from '../client-hello';
import { type Engine, type EngineOwner, PLAINTEXT_ORIGIN, RECORDS_ORIGIN } from '../engine';
import { type TlsHandlerOptions, toBuffer } from '../options';
import { unseal } from '../sessions';
import { Verifier } from '../verifier';
import { Event, loadNativeTls, type NativeContext, type NativeTls, Status } from './binding';
import { renegotiationError, sslError } from './errors';
import { NativeHandshake } from './handshake';

const NONE = new Uint8Array(0);
const RECORD_PLAINTEXT = 16_384;
/** What the usual ciphers add to a record at most. Any more costs only another call. */
const RECORD_OVERHEAD = 29;

/** For an engine that is dropped with its channel, as an `EmbeddedChannel` can be. */
const abandoned = new FinalizationRegistry<number>((id) => loadNativeTls()!.close(id));

/** A connection of Node's OpenSSL, which works straight on the buffers, and inside each call. */
export class NativeEngine implements Engine {
  error: Error | undefined = undefined;
  canEncrypt = false;
  hasMadeCloseNotify = false;
  hasReceivedCloseNotify = false;
  /** The connection's number in the addon, or -1 once it is closed. */
  id: number;

  private readonly tls: NativeTls = loadNativeTls()!;
  private readonly verifier: Verifier;
  private plaintext: ByteBuf | undefined = undefined;
  private records: ByteBuf | undefined = undefined;
  private held = 0;

  /** `scope` is that of its sessions. */
  constructor(
    private readonly options: TlsHandlerOptions,
    context: NativeContext,
    scope: string,
    private readonly owner: EngineOwner,
    chosenBy?: ReadHello,
  ) {
    const { tls } = this;
    this.verifier = new Verifier(options, scope, chosenBy);
    const protocols = protocolList(options.ALPNProtocols);
    if (options.isServer) {
      const requests = options.requestCert ? 1 : 0;
      const requires = options.rejectUnauthorized === false ? 0 : 1;
      // The addon adds the name of the last hello, which a client may leave out of its second.
      const named = Buffer.from(scope + (chosenBy?.sentName ?? ''));
      this.id = tls.accept(context, protocols, named, requests, requires);
    } else {
      const session = options.session && unseal(toBuffer(options.session), scope);
      const servername = Buffer.from(options.servername ?? '');
      this.id = tls.connect(context, protocols, servername, session ?? NONE);
    }
    abandoned.register(this, this.id, this);
    if (options.isServer) return;
    tls.decrypt(this.id, NONE, 0, 0, NONE, 0, 0);
    this.follow();
  }

  get agreement(): Agreement | undefined {
    return this.verifier.agreement;
  }

  get session(): Buffer | undefined {
    return this.verifier.session;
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
    const { status } = this.tls;
    // The addon returns at the end of each handshake, so that `follow` judges it before the rest.
    let length = records.readableBytes;
    while (length > 0 && !this.error && !this.hasReceivedCloseNotify && this.id >= 0) {
      const room = this.held + length;
      const output = (this.plaintext = this.withRoom(this.plaintext, room, PLAINTEXT_ORIGIN));
      output.writer += this.run(true, records, records.writerIndex - length, length, output, room);
      if (output.writer === 0) this.takePlaintext()!.release();
      this.held = status[Status.Held];
      length = status[Status.Unread];
      this.follow();
    }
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
    this.verifier.close();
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

  /** Acts on the status of the last call. */
  private follow(): void {
    const { status } = this.tls;
    const events: number = status[Status.Events];
    const unsent = status[Status.Unsent];
    if (events !== 0 || unsent !== 0) {
      // The user's `checkServerIdentity` may flush, and those writes must wait for its verdict.
      this.canEncrypt = false;
      if (!this.handle(events, unsent)) return;
    }
    this.canEncrypt = (events & Event.InHandshake) === 0;
  }

  /** Returns false if the connection must not be used again. */
  private handle(events: number, unsent: number): boolean {
    const { tls } = this;
    if (events & Event.HandshakeDone) {
      const refusal = this.verifier.verify(new NativeHandshake(tls, this));
      this.error ??= refusal;
      // As from node:tls, a peer that is refused gets neither the last flight nor a ticket. The
      // user's check may also have closed the channel.
      if (refusal || this.id < 0) return false;
    }
    if (events & Event.Renegotiation && this.isServer) {
      this.error ??= renegotiationError();
      return false;
    }
    if (unsent > 0) {
      const output = (this.records = this.withRoom(this.records, unsent, RECORDS_ORIGIN));
      const { memory, offset } = output.storage;
      output.writer += tls.takeUnsent(this.id, memory.bytes, offset + output.writer, unsent);
    }
    if (events & Event.NewSession) this.verifier.keepSession(tls.takeSession(this.id));
    if (events & Event.CloseNotify) this.hasReceivedCloseNotify = true;
    if (events & Event.Failed) this.error ??= sslError(tls.failure(this.id));
    return true;
  }
}

/** The names as they are sent: each behind its length. */
function protocolList(names: TlsHandlerOptions['ALPNProtocols']): Uint8Array {
  if (names === undefined) return NONE;
  if (ArrayBuffer.isView(names)) return toBuffer(names);
  const parts = names.map((name) => Buffer.from(name));
  return Buffer.concat(parts.flatMap((part) => [Uint8Array.of(part.length), part]));
}
