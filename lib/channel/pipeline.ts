import { describe, InvalidArgumentError, isAsync, toError } from '../common';
import type { Address } from './address';
import type { Channel } from './channel';
import { ChannelHandlerContext, Stage } from './context';
import { ChannelPipelineError } from './errors';
import { isFirstUse } from './first-use';
import type { ChannelFuture, ChannelPromise } from './future';
import type { ChannelHandler } from './handler';
import { checkSpelling, Method, methodsOf } from './methods';
import { HEAD, TAIL } from './pipeline-ends';

export type HandlerClass<H> = abstract new (...args: never[]) => H;

/** Picks out a handler: by its name, by itself, or as the first instance of a class. */
export type HandlerSelector<H extends ChannelHandler = ChannelHandler> =
  string | H | HandlerClass<H>;

/** The name of the first handler of each class, so that connections share the string. */
const firstNames = new Map<string, string>();
const MAX_FIRST_NAMES = 256;

const NO_HOOKS: (() => void)[] = [];
const HEAD_MASK = methodsOf(HEAD);
const TAIL_MASK = methodsOf(TAIL);

/**
 * A channel's handlers, in order. Inbound events go from the first to the last, and outbound
 * operations from the last to the first. It may be changed at any time, also during an event.
 */
export class ChannelPipeline implements Iterable<[string, ChannelHandler]> {
  readonly channel: Channel;
  private readonly head: ChannelHandlerContext;
  private readonly tail: ChannelHandlerContext;
  /** Until the channel first registers, the hooks that wait for that, in the order of the changes. */
  private hooks: (() => void)[] | undefined = NO_HOOKS;
  /** Exists while those are called. Their errors wait until every handler is there to hear them. */
  private starting: { hooks: (() => void)[]; errors: Error[] } | undefined = undefined;
  private isDestroyed = false;
  /** While reads are held, the contexts that have called `read()`. @internal */
  heldReads: Set<ChannelHandlerContext> | undefined = undefined;
  private readHolds = 0;

  /** @hidden */
  constructor(...onlyTheLibraryMakesOne: never);
  /** @internal */
  constructor(channel: Channel);
  constructor(channel: Channel) {
    this.channel = channel;
    const head = (this.head = new ChannelHandlerContext(this, 'the transport', HEAD));
    const tail = (this.tail = new ChannelHandlerContext(this, 'the tail', TAIL));
    head.next = tail;
    tail.previous = head;
    head.open(HEAD_MASK);
    tail.open(TAIL_MASK);
  }

  /** The handlers' names, from first to last. */
  get names(): string[] {
    return this.contexts().map(({ name }) => name);
  }

  *[Symbol.iterator](): IterableIterator<[string, ChannelHandler]> {
    for (const { name, handler } of this.contexts()) yield [name, handler];
  }

  // The generic signatures let an object literal carry fields of its own beside its methods.

  addLast<H extends ChannelHandler>(name: string, handler: H): this;
  addLast<H extends ChannelHandler[]>(...handlers: H): this;
  addLast(...args: (string | ChannelHandler)[]): this {
    for (const [name, handler] of named(args)) this.add(this.tail.previous, name, handler);
    return this;
  }

  /** Several handlers keep their order, ahead of those that were there. */
  addFirst<H extends ChannelHandler>(name: string, handler: H): this;
  addFirst<H extends ChannelHandler[]>(...handlers: H): this;
  addFirst(...args: (string | ChannelHandler)[]): this {
    for (const [name, handler] of named(args).reverse()) this.add(this.head, name, handler);
    return this;
  }

  addBefore<H extends ChannelHandler>(base: HandlerSelector, name: string, handler: H): this;
  addBefore<H extends ChannelHandler>(base: HandlerSelector, handler: H): this;
  addBefore(base: HandlerSelector, ...args: (string | ChannelHandler)[]): this {
    this.add(this.find(base).previous, ...single(args));
    return this;
  }

  addAfter<H extends ChannelHandler>(base: HandlerSelector, name: string, handler: H): this;
  addAfter<H extends ChannelHandler>(base: HandlerSelector, handler: H): this;
  addAfter(base: HandlerSelector, ...args: (string | ChannelHandler)[]): this {
    this.add(this.find(base), ...single(args));
    return this;
  }

  /** Returns the handler that was removed. Throws if there is none. */
  remove<H extends ChannelHandler>(selector: HandlerSelector<H>): H {
    const context = this.announceRemoval(this.find(selector));
    if (!context.isRemoved) this.unlink(context);
    return context.handler as H;
  }

  /**
   * Returns the handler that was replaced. The new one is added first, and receives whatever the
   * old one still forwards.
   */
  replace<H extends ChannelHandler>(old: HandlerSelector, name: string, handler: H): ChannelHandler;
  replace<H extends ChannelHandler>(old: HandlerSelector, handler: H): ChannelHandler;
  replace(old: HandlerSelector, ...args: (string | ChannelHandler)[]): ChannelHandler {
    this.announceRemoval(this.find(old));
    // Found again, since the handler may have changed the pipeline.
    const replaced = this.find(old);
    const context = this.create(...single(args), replaced);
    link(replaced.previous, context, replaced.next);
    replaced.previous = replaced.next = context;
    const wasAdded = retire(replaced);
    this.callAdded(context);
    this.callRemoved(replaced, wasAdded);
    return replaced.handler;
  }

  get<H extends ChannelHandler>(selector: HandlerSelector<H>): H | undefined {
    return this.context(selector)?.handler as H | undefined;
  }

  context(selector: HandlerSelector): ChannelHandlerContext | undefined {
    for (let context = this.head.next; context !== this.tail; context = context.next) {
      const { name, handler } = context;
      if (name === selector || handler === selector) return context;
      if (typeof selector === 'function' && handler instanceof selector) return context;
    }
    return undefined;
  }

  first(): ChannelHandler | undefined {
    return this.contexts().at(0)?.handler;
  }

  last(): ChannelHandler | undefined {
    return this.contexts().at(-1)?.handler;
  }

  fireChannelRegistered(): this {
    this.head.fireChannelRegistered();
    return this;
  }

  fireChannelUnregistered(): this {
    this.head.fireChannelUnregistered();
    return this;
  }

  fireChannelActive(): this {
    this.head.fireChannelActive().core.input.requestIfAuto();
    return this;
  }

  fireChannelInactive(): this {
    this.head.fireChannelInactive();
    return this;
  }

  fireChannelRead(message: unknown): this {
    this.head.fireChannelRead(message);
    return this;
  }

  fireChannelReadComplete(): this {
    this.head.fireChannelReadComplete().core.input.requestIfAuto();
    return this;
  }

  fireChannelWritabilityChanged(): this {
    this.head.fireChannelWritabilityChanged();
    return this;
  }

  fireChannelReadingChanged(): this {
    this.head.fireChannelReadingChanged();
    return this;
  }

  fireChannelInputClosed(cause?: Error): this {
    this.head.fireChannelInputClosed(cause);
    return this;
  }

  fireUserEventTriggered(event: unknown): this {
    this.head.fireUserEventTriggered(event);
    return this;
  }

  /** A future that fails with the same error afterwards does not report it again. */
  fireExceptionCaught(thrown: unknown): this {
    const error = toError(thrown);
    this.channel.core.deferred.markReported(error);
    this.head.fireExceptionCaught(error);
    return this;
  }

  bind(address: Address, promise?: ChannelPromise): ChannelFuture {
    return this.tail.bind(address, promise);
  }

  connect(address: Address, promise?: ChannelPromise): ChannelFuture {
    return this.tail.connect(address, promise);
  }

  disconnect(promise?: ChannelPromise): ChannelFuture {
    return this.tail.disconnect(promise);
  }

  close(promise?: ChannelPromise): ChannelFuture {
    return this.tail.close(promise);
  }

  closeOutput(promise?: ChannelPromise): ChannelFuture {
    return this.tail.closeOutput(promise);
  }

  deregister(promise?: ChannelPromise): ChannelFuture {
    return this.tail.deregister(promise);
  }

  read(): this {
    this.tail.read();
    return this;
  }

  write(message: unknown, promise?: ChannelPromise): ChannelFuture {
    return this.tail.write(message, promise);
  }

  flush(): this {
    this.tail.flush();
    return this;
  }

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
   * Keeps calls of `read()` back until the matching `releaseReads`. A handler that holds input
   * answers one at once, which would overtake bytes that are on their way further down.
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
    for (const context of callers) context.read();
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

  private callAdded(context: ChannelHandlerContext): void {
    if (this.hooks !== undefined) return this.postpone(() => this.callAdded(context));
    if (!context.isRemoved) {
      context.stage = Stage.Added;
      context.open();
    }
    this.callLifecycle(context, 'handlerAdded');
  }

  private callRemoved(context: ChannelHandlerContext, wasAdded: boolean): void {
    if (this.hooks !== undefined) return this.postpone(() => this.callRemoved(context, true));
    if (!wasAdded) {
      // An earlier hook has removed it, and its own handlerAdded is yet to come.
      return void this.starting?.hooks.push(() => this.callRemoved(context, true));
    }
    context.gate?.dissolve();
    this.callLifecycle(context, 'handlerRemoved');
    context.resumeReading();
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
