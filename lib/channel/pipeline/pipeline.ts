import { describe, InvalidArgumentError, isAsync, toError } from '../../common';
import type { Address } from '../address';
import type { Channel } from '../channel';
import { ChannelHandlerContext, Stage } from './context';
import { ChannelPipelineError } from '../errors';
import { ServerClosingEvent } from '../events';
import { isFirstUse } from './first-use';
import type { ChannelFuture, ChannelPromise } from '../future/future';
import type { ChannelHandler } from './handler';
import { HandlerIndex } from './handler-index';
import { checkSpelling, Method, methodsOf } from './handler-methods';
import { HEAD, TAIL } from './head-and-tail';

type AdditionListener = (added: ChannelHandlerContext, replaced?: ChannelHandler) => void;

/** A handler's class, to find its first instance in a pipeline. */
export type HandlerClass<H> = abstract new (...args: never[]) => H;

/** Identifies a handler in a pipeline: its name, the handler itself, or its class. */
export type HandlerSelector<H extends ChannelHandler = ChannelHandler> =
  string | H | HandlerClass<H>;

/** The name of the first handler of each class, so that connections share the string. */
const firstNames = new Map<string, string>();
const MAX_FIRST_NAMES = 256;

/** A search that passes this many handlers gives the pipeline an index. */
const MAX_WALK = 24;

const NO_HOOKS: (() => void)[] = [];
const HEAD_MASK = methodsOf(HEAD);
const TAIL_MASK = methodsOf(TAIL);

/**
 * A channel's handlers, in order. Inbound events go from the first to the last, and outbound
 * operations from the last to the first. It may be changed at any time, also during an event.
 */
export class ChannelPipeline implements Iterable<[string, ChannelHandler]> {
  /** The channel that the pipeline belongs to. */
  readonly channel: Channel;
  /** @internal */
  readonly head: ChannelHandlerContext;
  /** @internal */
  readonly tail: ChannelHandlerContext;
  /** Until the channel first registers, the hooks that wait for that, in the order of the changes. */
  private hooks: (() => void)[] | undefined = NO_HOOKS;
  /** Exists while those are called. Their errors wait until every handler is there to hear them. */
  private starting: { hooks: (() => void)[]; errors: Error[] } | undefined = undefined;
  private isDestroyed = false;
  private index: HandlerIndex | undefined = undefined;
  /** While reads are held, the contexts that have called `read()`. @internal */
  heldReads: Set<ChannelHandlerContext> | undefined = undefined;
  private readHolds = 0;
  /** They hear of each handler that is added. See `input-keeper.ts`. @internal */
  additionListeners: Set<AdditionListener> | undefined = undefined;

  /** @hidden */
  constructor(...onlyTheLibraryMakesOne: never);
  /** @internal */
  constructor(channel: Channel);
  constructor(channel: Channel) {
    this.channel = channel;
    const head = (this.head = new ChannelHandlerContext(this, 'the transport', HEAD));
    const tail = (this.tail = new ChannelHandlerContext(this, 'the tail', channel.core.kind.tail));
    head.next = tail;
    tail.previous = head;
    head.open(HEAD_MASK);
    tail.open(TAIL_MASK);
  }

  /** The handlers' names, from first to last. */
  get names(): string[] {
    return this.contexts().map(({ name }) => name);
  }

  /** Yields `[name, handler]` for each handler, from first to last. */
  *[Symbol.iterator](): IterableIterator<[string, ChannelHandler]> {
    for (const { name, handler } of this.contexts()) yield [name, handler];
  }

  // The generic signatures let an object literal carry fields of its own beside its methods.

  /**
   * Adds a handler at the end, under a name. Throws if the name is taken, or if the handler has
   * been added before and is not `sharable`.
   */
  addLast<H extends ChannelHandler>(name: string, handler: H): this;
  /**
   * Adds handlers at the end, in order. Throws if one has been added before and is not `sharable`.
   */
  addLast<H extends ChannelHandler[]>(...handlers: H): this;
  addLast(...args: (string | ChannelHandler)[]): this {
    for (const [name, handler] of named(args)) this.add(this.tail.previous, name, handler);
    return this;
  }

  /** Adds a handler at the front, nearest the socket, under a name that must not be taken. */
  addFirst<H extends ChannelHandler>(name: string, handler: H): this;
  /** Adds handlers at the front, nearest the socket. They keep the order they are given in. */
  addFirst<H extends ChannelHandler[]>(...handlers: H): this;
  addFirst(...args: (string | ChannelHandler)[]): this {
    for (const [name, handler] of named(args).reverse()) this.add(this.head, name, handler);
    return this;
  }

  /** Adds a named handler just before `base`. Throws if `base` is not in the pipeline. */
  addBefore<H extends ChannelHandler>(base: HandlerSelector, name: string, handler: H): this;
  /** Adds a handler just before `base`. Throws if `base` is not in the pipeline. */
  addBefore<H extends ChannelHandler>(base: HandlerSelector, handler: H): this;
  addBefore(base: HandlerSelector, ...args: (string | ChannelHandler)[]): this {
    this.add(this.find(base).previous, ...single(args));
    return this;
  }

  /** Adds a named handler just after `base`. Throws if `base` is not in the pipeline. */
  addAfter<H extends ChannelHandler>(base: HandlerSelector, name: string, handler: H): this;
  /** Adds a handler just after `base`. Throws if `base` is not in the pipeline. */
  addAfter<H extends ChannelHandler>(base: HandlerSelector, handler: H): this;
  addAfter(base: HandlerSelector, ...args: (string | ChannelHandler)[]): this {
    this.add(this.find(base), ...single(args));
    return this;
  }

  /** Removes a handler and returns it. Throws if it is not in the pipeline. */
  remove<H extends ChannelHandler>(selector: HandlerSelector<H>): H {
    const context = this.announceRemoval(this.find(selector));
    if (!context.isRemoved) this.unlink(context);
    return context.handler as H;
  }

  /**
   * Puts a named handler in the place of `old`, and returns the old handler. The new handler
   * receives whatever the old one still passes on, such as a decoder's unread bytes.
   */
  replace<H extends ChannelHandler>(old: HandlerSelector, name: string, handler: H): ChannelHandler;
  /**
   * Puts `handler` in the place of `old`, and returns the old handler. The new handler receives
   * whatever the old one still passes on, such as a decoder's unread bytes.
   */
  replace<H extends ChannelHandler>(old: HandlerSelector, handler: H): ChannelHandler;
  replace(old: HandlerSelector, ...args: (string | ChannelHandler)[]): ChannelHandler {
    this.announceRemoval(this.find(old));
    // Found again, since the handler may have changed the pipeline.
    const replaced = this.find(old);
    const context = this.create(...single(args), replaced);
    link(replaced.previous, context, replaced.next);
    replaced.previous = replaced.next = context;
    this.index?.delete(replaced);
    this.index?.add(context);
    const wasAdded = retire(replaced);
    this.callAdded(context, replaced.handler);
    this.callRemoved(replaced, wasAdded);
    return replaced.handler;
  }

  /** Finds a handler by name, instance or class. Returns `undefined` if there is none. */
  get<H extends ChannelHandler>(selector: HandlerSelector<H>): H | undefined {
    return this.context(selector)?.handler as H | undefined;
  }

  /**
   * The context of the handler with this name, instance or class, or `undefined` if there is none.
   */
  context(selector: HandlerSelector): ChannelHandlerContext | undefined {
    const { index } = this;
    if (index !== undefined && typeof selector !== 'function' && !index.isAmbiguous(selector)) {
      return index.get(selector);
    }
    let walked = 0;
    for (let context = this.head.next; context !== this.tail; context = context.next) {
      if (++walked === MAX_WALK) this.index ??= new HandlerIndex(this.contexts());
      const { name, handler } = context;
      if (name === selector || handler === selector) return context;
      if (typeof selector === 'function' && handler instanceof selector) return context;
    }
    return undefined;
  }

  /** The handler nearest the socket, or `undefined` if the pipeline is empty. */
  first(): ChannelHandler | undefined {
    return this.head.next === this.tail ? undefined : this.head.next.handler;
  }

  /** The handler furthest from the socket, or `undefined` if the pipeline is empty. */
  last(): ChannelHandler | undefined {
    return this.tail.previous === this.head ? undefined : this.tail.previous.handler;
  }

  /** Calls `channelRegistered` on the first handler that has that method. */
  fireChannelRegistered(): this {
    this.head.fireChannelRegistered();
    return this;
  }

  /** Calls `channelUnregistered` on the first handler that has that method. */
  fireChannelUnregistered(): this {
    this.head.fireChannelUnregistered();
    return this;
  }

  /** Calls `channelActive` on the first handler that has that method. */
  fireChannelActive(): this {
    this.head.fireChannelActive().core.input.requestIfAuto();
    return this;
  }

  /** Calls `channelInactive` on the first handler that has that method. */
  fireChannelInactive(): this {
    this.head.fireChannelInactive();
    return this;
  }

  /** Passes `message`, and the duty to release it, to the first handler that has `channelRead`. */
  fireChannelRead(message: unknown): this {
    this.head.fireChannelRead(message);
    return this;
  }

  /** Calls `channelReadComplete` on the first handler that has that method. */
  fireChannelReadComplete(): this {
    this.head.fireChannelReadComplete().core.input.requestIfAuto();
    return this;
  }

  /** Calls `channelWritabilityChanged` on the first handler that has that method. */
  fireChannelWritabilityChanged(): this {
    this.head.fireChannelWritabilityChanged();
    return this;
  }

  /** Calls `channelReadingChanged` on the first handler that has that method. */
  fireChannelReadingChanged(): this {
    this.head.fireChannelReadingChanged();
    return this;
  }

  /** Tells the first handler that the input has ended, or has failed with `cause`. */
  fireChannelInputClosed(cause?: Error): this {
    this.head.fireChannelInputClosed(cause);
    return this;
  }

  /**
   * Passes `event`, and the duty to release it, to the first handler that has `userEventTriggered`.
   */
  fireUserEventTriggered(event: unknown): this {
    if (event instanceof ServerClosingEvent) this.channel.core.isServerClosing = true;
    this.head.fireUserEventTriggered(event);
    return this;
  }

  /**
   * Passes an error to the first handler that has `exceptionCaught`. A future that later fails with
   * the same error does not report it again.
   */
  fireExceptionCaught(thrown: unknown): this {
    const error = toError(thrown);
    this.channel.core.deferred.markReported(error);
    this.head.fireExceptionCaught(error);
    return this;
  }

  /** Binds the channel to a local address. Port 0 picks a free port. */
  bind(address: Address, promise?: ChannelPromise): ChannelFuture {
    return this.tail.bind(address, promise);
  }

  /** Connects the channel to a remote address. A datagram channel then talks only to that peer. */
  connect(address: Address, promise?: ChannelPromise): ChannelFuture {
    return this.tail.connect(address, promise);
  }

  /** Undoes a datagram channel's `connect`. On a stream it is the same as `close`. */
  disconnect(promise?: ChannelPromise): ChannelFuture {
    return this.tail.disconnect(promise);
  }

  /**
   * Closes without flushing, so writes that are still queued fail. To send a last message, use
   * `channel.end()`.
   */
  close(promise?: ChannelPromise): ChannelFuture {
    return this.tail.close(promise);
  }

  /** Ends a stream's output after all that has been written. Reading goes on. */
  closeOutput(promise?: ChannelPromise): ChannelFuture {
    return this.tail.closeOutput(promise);
  }

  /** Stops all reading and writing until `channel.register()` is called. */
  deregister(promise?: ChannelPromise): ChannelFuture {
    return this.tail.deregister(promise);
  }

  /** Asks for one read. This is needed only while `autoRead` is off. */
  read(): this {
    this.tail.read();
    return this;
  }

  /**
   * Queues `message` until the next flush, and takes ownership of it whatever the outcome. It
   * passes through every handler, from the last to the first.
   */
  write(message: unknown, promise?: ChannelPromise): ChannelFuture {
    return this.tail.write(message, promise);
  }

  /** Sends the messages that `write` has queued. */
  flush(): this {
    this.tail.flush();
    return this;
  }

  /**
   * Calls `write` and then `flush`. Takes ownership of `message` whatever the outcome. The future
   * succeeds when the kernel has taken the bytes, which may be before the peer has them.
   */
  writeAndFlush(message: unknown, promise?: ChannelPromise): ChannelFuture {
    return this.tail.writeAndFlush(message, promise);
  }

  /** A pending promise, to pass to an operation or to complete yourself. */
  newPromise(): ChannelPromise {
    return this.channel.newPromise();
  }

  /** A future that has already succeeded, for code that must return one and has nothing to do. */
  newSucceededFuture(): ChannelFuture {
    return this.channel.newSucceededFuture();
  }

  /**
   * A future that has already failed with `cause`. As with a failed write, the error goes to
   * `exceptionCaught` unless the future is awaited or given a listener in this turn.
   */
  newFailedFuture(cause: unknown): ChannelFuture {
    return this.channel.newFailedFuture(cause);
  }

  /** Lets in the handlers that were waiting for the channel to register. @internal */
  start(): void {
    const { hooks } = this;
    this.hooks = undefined;
    if (hooks === undefined || hooks.length === 0) return;
    const { errors } = (this.starting = { hooks, errors: [] });
    for (const hook of hooks) hook();
    this.starting = undefined;
    for (const error of errors) this.fireExceptionCaught(error);
  }

  /** Removes every handler, the last one first. @internal */
  destroy(): void {
    this.isDestroyed = true;
    while (this.tail.previous !== this.head) this.unlink(this.tail.previous);
  }

  /**
   * Keeps calls of `read()`, and decoders' backlogs, back until the matching `releaseReads`. Either
   * would pass input on at once, which would overtake bytes that are on their way further down.
   * @internal
   */
  holdReads(): void {
    if (this.readHolds++ === 0) this.heldReads = new Set();
  }

  /** @internal */
  releaseReads(): void {
    if (--this.readHolds > 0) return;
    const callers = this.heldReads!;
    this.heldReads = undefined;
    this.drainGates();
    for (const context of callers) context.read();
  }

  /** Gives each handler the input that waits for it. Later handlers have the older input. @internal */
  drainGates(): void {
    if (this.heldReads !== undefined) return;
    for (let context = this.tail.previous; context !== this.head; context = context.previous) {
      context.gate?.drain();
    }
  }

  /** Whether any handler has a `write`. @internal */
  get handlesWrites(): boolean {
    for (let context = this.head.next; context !== this.tail; context = context.next) {
      if (context.mask & Method.write) return true;
    }
    return false;
  }

  private contexts(): ChannelHandlerContext[] {
    const contexts = [];
    for (let context = this.head.next; context !== this.tail; context = context.next) {
      contexts.push(context);
    }
    return contexts;
  }

  private find(selector: HandlerSelector): ChannelHandlerContext {
    const context = this.context(selector);
    if (context) return context;
    throw new ChannelPipelineError(`The pipeline has no handler ${describe(selector)}`);
  }

  private add(
    after: ChannelHandlerContext,
    name: string | undefined,
    handler: ChannelHandler,
  ): void {
    const context = this.create(name, handler);
    link(after, context, after.next);
    this.index?.add(context);
    this.callAdded(context);
    // No event will ever come, and nothing else would tell the handler to clean up.
    if (this.isDestroyed && !context.isRemoved) this.unlink(context);
  }

  private create(
    name: string | undefined,
    handler: ChannelHandler,
    replaced?: ChannelHandlerContext,
  ): ChannelHandlerContext {
    if (typeof handler !== 'object' || handler === null) {
      throw new InvalidArgumentError('handler', 'an object with handler methods', handler);
    }
    if (name !== undefined && name !== replaced?.name && this.context(name)) {
      throw new ChannelPipelineError(`The pipeline already has a handler named ${describe(name)}`);
    }
    name ??= this.generateName(handler);
    checkSpelling(handler);
    if (handler.sharable !== true && !isFirstUse(handler)) {
      throw new ChannelPipelineError(
        `Handler ${describe(name)} has been added to a pipeline before. ` +
          'Make one for each use, or give it `sharable = true` if it keeps no state',
      );
    }
    return new ChannelHandlerContext(this, name, handler);
  }

  private generateName(handler: ChannelHandler): string {
    const type = handler.constructor?.name;
    const stem = type && type !== 'Object' ? type : 'handler';
    if (this.index !== undefined) return this.index.freeName(stem);
    let name = firstNames.get(stem);
    if (name === undefined) {
      name = `${stem}#0`;
      if (firstNames.size < MAX_FIRST_NAMES) firstNames.set(stem, name);
    }
    for (let number = 1; this.context(name); number++) name = `${stem}#${number}`;
    return name;
  }

  private unlink(context: ChannelHandlerContext): void {
    context.previous.next = context.next;
    context.next.previous = context.previous;
    this.index?.delete(context);
    this.callRemoved(context, retire(context));
  }

  private announceRemoval(context: ChannelHandlerContext): ChannelHandlerContext {
    if (context.stage === Stage.Added) this.callLifecycle(context, 'handlerRemoving');
    return context;
  }

  private postpone(hook: () => void): void {
    if (this.hooks === NO_HOOKS) this.hooks = [];
    this.hooks!.push(hook);
  }

  private callAdded(context: ChannelHandlerContext, replaced?: ChannelHandler): void {
    if (this.hooks !== undefined) return this.postpone(() => this.callAdded(context, replaced));
    if (!context.isRemoved) {
      context.stage = Stage.Added;
      context.open();
    }
    this.additionListeners?.forEach((listener) => listener(context, replaced));
    this.callLifecycle(context, 'handlerAdded');
  }

  private callRemoved(context: ChannelHandlerContext, wasAdded: boolean): void {
    if (this.hooks !== undefined) return this.postpone(() => this.callRemoved(context, true));
    if (!wasAdded) {
      // An earlier hook has removed it, and its own handlerAdded is yet to come.
      return void this.starting?.hooks.push(() => this.callRemoved(context, true));
    }
    this.callLifecycle(context, 'handlerRemoved');
    // What waited for the handler is newer than what the handler itself has just passed on.
    context.gate?.drain();
    context.core.input.withdrawDemands(context);
  }

  private callLifecycle(
    context: ChannelHandlerContext,
    method: 'handlerAdded' | 'handlerRemoving' | 'handlerRemoved',
  ): void {
    const fail = (thrown: unknown): void => {
      const cause = toError(thrown);
      if (method === 'handlerAdded' && !context.isRemoved) this.unlink(context);
      const message = `${method} of ${context.name} threw: ${cause.message}`;
      const error = new ChannelPipelineError(message, { cause });
      if (this.starting) this.starting.errors.push(error);
      else this.fireExceptionCaught(error);
    };
    try {
      const result = context.handler[method]?.(context);
      if (isAsync(result)) result.then(undefined, fail);
    } catch (thrown) {
      fail(thrown);
    }
  }
}

function link(
  previous: ChannelHandlerContext,
  context: ChannelHandlerContext,
  next: ChannelHandlerContext,
): void {
  context.previous = previous;
  context.next = next;
  previous.next = next.previous = context;
}

/** Stops events from reaching a context. Returns whether it has had `handlerAdded`. */
function retire(context: ChannelHandlerContext): boolean {
  const wasAdded = context.stage === Stage.Added;
  context.stage = Stage.Removed;
  context.mask = 0;
  return wasAdded;
}

type Entry = [name: string | undefined, handler: ChannelHandler];

/** Reads `(name, handler)` or `(...handlers)`. */
function named(args: readonly (string | ChannelHandler)[]): Entry[] {
  if (typeof args[0] === 'string') return [single(args)];
  return args.map((handler) => [undefined, handler as ChannelHandler]);
}

/** Reads `(name, handler)` or `(handler)`. */
function single(args: readonly (string | ChannelHandler)[]): Entry {
  const name = typeof args[0] === 'string' ? args[0] : undefined;
  const handlers = args.slice(name === undefined ? 0 : 1);
  if (handlers.length !== 1) throw new InvalidArgumentError('handler', 'exactly one', handlers);
  return [name, handlers[0] as ChannelHandler];
}
