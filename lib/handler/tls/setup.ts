import { isIP } from 'node:net';
import { domainToASCII } from 'node:url';
import { environmentChoice, InvalidOptionError, normalizeHost } from '../../common';
import { type Choose, ChoosingEngine } from './choosing-engine';
import type { ReadHello } from './client-hello';
import { type Engine, type EngineOwner, ENGINES, type TlsEngineName } from './engine';
import { loadNativeTls } from './native/binding';
import { nativeCredentials, obstacleIn } from './native/contexts';
import { NativeEngine } from './native/engine';
import { nodeCredentials } from './node/contexts';
import { NodeEngine } from './node/engine';
import {
  checkPeerOptions,
  type TlsClientOptions,
  type TlsHandlerOptions,
  type TlsPeerOptions,
} from './options';
import { clientScope, serverScope } from './sessions';

/** The engine that a set of options gets, with its context built. Connections can share one. */
interface Factory {
  readonly name: TlsEngineName;
  readonly create: (options: TlsHandlerOptions, owner: EngineOwner, chosenBy?: ReadHello) => Engine;
}

/** Options that have been checked, and all that can be made of them before there is a connection. */
export class Setup {
  /** Throws if a key or certificate cannot be used, or the engine that is asked for. */
  constructor(
    readonly options: TlsHandlerOptions,
    private readonly factory = chooseFactory(options),
    /** The hello for which an `SniHandler` has chosen these options, if one has. */
    readonly chosenBy?: ReadHello,
  ) {}

  /** For a server whose real setup depends on the client's hello. */
  static choosing(handshakeTimeout: number | undefined, choose: Choose): Setup {
    const name = wantedEngine({}) !== 'node' && loadNativeTls() ? 'native' : 'node';
    const create: Factory['create'] = (_options, owner) => new ChoosingEngine(choose, owner);
    return new Setup({ isServer: true, handshakeTimeout }, { name, create });
  }

  get engineName(): TlsEngineName {
    return this.factory.name;
  }

  /** The same for a client of one server. */
  forPeer(peer: TlsPeerOptions): Setup {
    const options = { ...this.options, ...checkPeerOptions(peer, this.options.isServer === true) };
    // A session may need the other engine.
    const mayDiffer = this.engineName === 'native' && obstacleIn(options) !== undefined;
    return mayDiffer ? new Setup(options) : new Setup(options, this.factory);
  }

  /** The same for a client that has been given this setup for its hello. */
  forHello(hello: ReadHello): Setup {
    return new Setup(this.options, this.factory, hello);
  }

  /** `dialed` is the host that a client has connected to. */
  createEngine(owner: EngineOwner, dialed: string | undefined): Engine {
    const { options, chosenBy } = this;
    return this.factory.create(
      options.isServer ? options : named(options, dialed),
      owner,
      chosenBy,
    );
  }
}

function named(options: TlsClientOptions, dialed: string | undefined): TlsClientOptions {
  const given = options.servername || options.host || dialed;
  const host = given && nameInCertificate(given);
  // SNI carries only names, so an IP address is verified without being asked for.
  const asksForName = options.servername !== '' && host !== undefined && isIP(host) === 0;
  return { ...options, host, servername: asksForName ? host : undefined };
}

/** A certificate has no zone in an address, and has a name in its ASCII form, as the resolver does. */
function nameInCertificate(given: string): string {
  const host = normalizeHost(given);
  if (isIP(host) !== 0) return host.split('%')[0];
  return /^[ -~]*$/.test(host) ? host : domainToASCII(host) || host;
}

function wantedEngine({ engine }: TlsHandlerOptions): TlsEngineName | undefined {
  return engine ?? environmentChoice('millrace', 'MILLRACE_TLS_ENGINE', ENGINES);
}

function chooseFactory(options: TlsHandlerOptions): Factory {
  if (wantedEngine(options) === 'node') return nodeFactory(options);
  const obstacle = obstacleIn(options);
  const factory = obstacle ? undefined : nativeFactory(options);
  if (factory || options.engine === undefined) return factory ?? nodeFactory(options);
  const reason = obstacle ?? 'tls.createSecureContext has been replaced, and makes no new context';
  throw new InvalidOptionError('engine', `TLS: option "engine" cannot be 'native': ${reason}`);
}

function nodeFactory(shared: TlsHandlerOptions): Factory {
  const credentials = nodeCredentials(shared);
  return {
    name: 'node',
    create: (options, owner, chosenBy) => new NodeEngine(options, credentials, owner, chosenBy),
  };
}

function nativeFactory(shared: TlsHandlerOptions): Factory | undefined {
  const credentials = nativeCredentials(shared);
  if (!credentials) return undefined;
  const ofServer = shared.isServer ? serverScope(credentials, shared) : undefined;
  return {
    name: 'native',
    create(options, owner, chosenBy) {
      const scope = options.isServer ? ofServer! : clientScope(credentials, options);
      return new NativeEngine(options, credentials.context, scope, owner, chosenBy);
    },
  };
}
