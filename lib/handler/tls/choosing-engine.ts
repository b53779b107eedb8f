import { type ByteBuf, Unpooled } from '../../buffer';
import { isAsync, toError } from '../../common';
import { type ClientHello, ClientHelloReader } from './client-hello';
import { type Engine, type EngineOwner, RECORDS_ORIGIN } from './engine';
import { TlsHandshakeError } from './errors';
import type { Setup } from './setup';

/** The descriptions of RFC 8446, 6. */
const enum Alert {
  DecodeError = 50,
  InternalError = 80,
  UnrecognizedName = 112,
}

/** A record of a fatal alert, up to its description. */
const FATAL_ALERT = [21, 3, 3, 0, 2, 2];

/** Gives the setup for a client, or `undefined` to refuse it. */
export type Choose = (hello: ClientHello) => Setup | undefined | PromiseLike<Setup | undefined>;

/**
 * Stands in for a server's engine until the ClientHello has chosen one. So writes, timeouts and
 * closes are handled in that time exactly as in the rest of a handshake.
 */
export class ChoosingEngine implements Engine {
  readonly agreement = undefined;
  readonly session = undefined;
  readonly canEncrypt = false;
  readonly needsRecords = true;
  readonly hasPlaintext = false;
  readonly hasMadeCloseNotify = false;
  readonly hasReceivedCloseNotify = false;
  error: Error | undefined = undefined;
  /** The setup of the engine that is to replace this one. */
  chosen: Setup | undefined = undefined;

  private readonly reader = new ClientHelloReader();
  private alert: Alert | undefined = undefined;

  constructor(
    private readonly choose: Choose,
    private readonly owner: EngineOwner,
  ) {}

  /** Input behind the hello waits in the pipeline, which bounds it. */
  get canDecrypt(): boolean {
    return !this.reader.isDone;
  }

  /** All that the client has sent, for the chosen engine. The caller owns the buffer. */
  takeInput(): ByteBuf {
    return Unpooled.wrappedBuffer(this.reader.bytes);
  }

  decrypt(records: ByteBuf): void {
    const { reader } = this;
    if (!reader.add(records.toBuffer())) return;
    if (reader.result === undefined) {
      const alert = reader.isOtherProtocol ? undefined : Alert.DecodeError;
      return this.fail(new TlsHandshakeError(reader.fault!), alert);
    }
    const onThrow = (error: unknown): void => this.fail(toError(error), Alert.InternalError);
    try {
      const setup = this.choose(reader.result.hello);
      if (!isAsync(setup)) return this.use(setup);
      void setup.then((late) => this.use(late), onThrow).then(() => this.owner.engineChanged());
    } catch (error) {
      onThrow(error);
    }
  }

  takeRecords(): ByteBuf | undefined {
    const { alert } = this;
    if (alert === undefined) return undefined;
    this.alert = undefined;
    const record = Uint8Array.of(...FATAL_ALERT, alert);
    return this.owner.alloc.ioBuffer(record.length, RECORDS_ORIGIN).writeBytes(record);
  }

  // There is no plaintext without a handshake, and this engine holds no buffer of the pool.
  encrypt(): void {}
  end(): void {}
  takePlaintext(): undefined {}
  destroy(): void {}

  private use(setup: Setup | undefined): void {
    const result = this.reader.result!;
    if (setup !== undefined) return void (this.chosen = setup.forHello(result));
    const { servername } = result.hello;
    const asked = servername === undefined ? 'a client that names no host' : `"${servername}"`;
    this.fail(new TlsHandshakeError(`there is no context for ${asked}`), Alert.UnrecognizedName);
  }

  private fail(error: Error, alert: Alert | undefined): void {
    this.error = error;
    this.alert = alert;
  }
}
