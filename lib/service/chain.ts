import {
  type Channel,
  type ChannelHandler,
  type Mapping,
  type Peer,
  type Requester,
  type RequesterOptions,
  type RequestKey,
  type ServiceOptions,
  type StartChain,
} from '../channel';
import {
  boolean,
  callback,
  checkFunction,
  checkOption,
  checkOptions,
  IllegalStateError,
  integer,
  InvalidArgumentError,
  milliseconds,
  required,
  rule,
  type Rules,
  UnsupportedOperationError,
} from '../common';
import { Addresses, EnvelopeMaker } from './addresses';
import { findDefaultReplier } from './default-reply';
import { MapDecoder, MapEncoder } from './mapper';
import { RequestHandler, requesterOf } from './requester';
import { Responder, type Serve } from './responder';

type AnyMapping = Mapping<unknown, unknown, unknown, unknown>;

const count = integer(1, 2 ** 31 - 1);
const key = rule(
  '{ ofRequest, ofResponse }, two functions that give the key of a message',
  (value) => {
    const given = value as Partial<RequestKey<unknown, unknown>> | null | undefined;
    return callback.accepts(given?.ofRequest) && callback.accepts(given?.ofResponse);
  },
);
const pushTest = rule('a function that picks the messages for onPush', callback.accepts);

const MAP_RULES: Rules<AnyMapping> = { decode: callback, encode: callback };
const SERVICE_RULES: Rules<ServiceOptions> = {
  concurrency: count,
  idleTimeout: milliseconds,
  onError: callback,
  ordered: boolean,
};
const ONE_REPLY_RULES: Rules<ServiceOptions> = {
  ...SERVICE_RULES,
  ordered: rule(
    'true, since the protocol matches replies by their order',
    (value) => value === true,
  ),
};
const DATAGRAM_SERVICE_RULES: Rules<ServiceOptions> = {
  ...SERVICE_RULES,
  idleTimeout: rule('0 for datagrams, which have no connection to end', (value) => value === 0),
  ordered: rule(
    'false for datagrams, whose replies leave as they are ready',
    (value) => value === false,
  ),
};
const REQUESTER_RULES: Rules<RequesterOptions> = {
  key,
  timeout: milliseconds,
  keyHoldTime: milliseconds,
  maxPendingRequests: count,
  onUnmatched: callback,
  isPush: callback,
  onPush: callback,
};
const DATAGRAM_REQUESTER_RULES: Rules<RequesterOptions> = {
  ...REQUESTER_RULES,
  key: required(key),
};

/** A `Chain` without its types, which only the compiler needs. */
class ChainBuilder {
  readonly #isDatagram: boolean;
  #hasEnded = false;

  constructor(readonly channel: Channel) {
    const { stream, datagrams, session } = channel.capabilities;
    if (!stream && !datagrams && !session) {
      throw new UnsupportedOperationError('A listener has no chain. Make one for each connection');
    }
    this.#isDatagram = !stream && !session;
  }

  add(handler: ChannelHandler, ...more: unknown[]): this {
    // `pipeline.addLast` takes a list, and here the rest would be left out unnoticed.
    if (more.length > 0) {
      throw new InvalidArgumentError('The number of handlers in one add()', '1', 1 + more.length);
    }
    this.#beginStep();
    this.channel.pipeline.addLast(handler);
    return this;
  }

  map(mapping: AnyMapping): this {
    const { decode, encode } = checkOptions('map', mapping, MAP_RULES);
    const addresses = this.#beginStep();
    if (encode) this.channel.pipeline.addLast(new MapEncoder(encode));
    if (decode) this.channel.pipeline.addLast(new MapDecoder(decode, addresses));
    return this;
  }

  receive(fn: Serve, options: ServiceOptions = {}): Peer<unknown> {
    return this.#serve('receive', fn, options);
  }

  respond(fn: Serve, options: ServiceOptions = {}): Peer<unknown> {
    return this.#serve('respond', fn, options);
  }

  requester(options: RequesterOptions = {}): Requester<unknown, unknown> {
    const { channel } = this;
    checkOptions(
      'requester',
      options,
      this.#isDatagram ? DATAGRAM_REQUESTER_RULES : REQUESTER_RULES,
    );
    if (options.onPush) checkOption('requester', 'isPush', options.isPush, pushTest);
    this.#end();
    const handler = new RequestHandler(channel, { ...options });
    channel.pipeline.addLast(handler);
    return requesterOf(channel, handler);
  }

  #serve(step: 'receive' | 'respond', fn: Serve, options: ServiceOptions): Peer<unknown> {
    const { channel } = this;
    checkFunction('fn', fn);
    const replier = this.#isDatagram ? undefined : findDefaultReplier(channel);
    const streamRules = replier === undefined ? SERVICE_RULES : ONE_REPLY_RULES;
    const rules = this.#isDatagram ? DATAGRAM_SERVICE_RULES : streamRules;
    const { concurrency = 1 } = checkOptions(step, options, rules);
    this.#end();
    if (concurrency > channel.getOption('maxConcurrency')!) {
      channel.setOption('maxConcurrency', concurrency);
    }
    const addresses = channel.pipeline.get(Addresses);
    if (addresses) channel.pipeline.addLast(new EnvelopeMaker(addresses));
    const responder = new Responder(channel, fn, step === 'respond', options, addresses, replier);
    if (step === 'respond') replier?.handler.repliesAreOrdered?.();
    channel.pipeline.addLast(responder);
    return responder.peer;
  }

  /** Returns the keeper of addresses, on a channel that may read datagrams. */
  #beginStep(): Addresses | undefined {
    const { pipeline } = this.channel;
    this.#checkNotEnded();
    if (!this.channel.capabilities.datagrams) return undefined;
    return pipeline.get(Addresses) ?? pipeline.addLast(new Addresses()).get(Addresses);
  }

  #end(): void {
    this.#checkNotEnded();
    this.#hasEnded = true;
    this.channel.stopKeepingInput();
  }

  #checkNotEnded(): void {
    if (!this.#hasEnded) return;
    throw new IllegalStateError(
      'The chain has ended: no step can follow receive, respond or requester',
    );
  }
}

/** The method `chain` of every channel. */
export const startChain = function chain(this: Channel): ChainBuilder {
  return new ChainBuilder(this);
} as unknown as StartChain;
