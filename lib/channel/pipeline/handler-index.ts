import type { ChannelHandlerContext } from './context';
import type { ChannelHandler } from './handler';

/**
 * Finds the handlers of a long pipeline by name or instance, without walking the list. A short
 * pipeline has no index, because the maps would cost each connection more than the walk does.
 */
export class HandlerIndex {
  private readonly byName = new Map<string, ChannelHandlerContext>();
  /** A sharable handler may be in several places. */
  private readonly byHandler = new Map<ChannelHandler, Set<ChannelHandlerContext>>();
  /** For each class name, the number at which the search for a free name continues. */
  private readonly nextNumbers = new Map<string, number>();

  constructor(contexts: Iterable<ChannelHandlerContext>) {
    for (const context of contexts) this.add(context);
  }

  add(context: ChannelHandlerContext): void {
    const { name, handler } = context;
    this.byName.set(name, context);
    this.byHandler.set(handler, (this.byHandler.get(handler) ?? new Set()).add(context));
  }

  delete(context: ChannelHandlerContext): void {
    const { name, handler } = context;
    this.byName.delete(name);
    const places = this.byHandler.get(handler);
    if (places?.delete(context) && places.size === 0) this.byHandler.delete(handler);
  }

  /** Whether the handler is in several places. Only the list knows which of them is the first. */
  isAmbiguous(selector: string | ChannelHandler): boolean {
    return typeof selector !== 'string' && (this.byHandler.get(selector)?.size ?? 0) > 1;
  }

  get(selector: string | ChannelHandler): ChannelHandlerContext | undefined {
    if (typeof selector === 'string') return this.byName.get(selector);
    const [context] = this.byHandler.get(selector) ?? [];
    return context;
  }

  /** An unused name of the form `stem#number`. No number is tried twice. */
  freeName(stem: string): string {
    let number = this.nextNumbers.get(stem) ?? 0;
    while (this.byName.has(`${stem}#${number}`)) number++;
    this.nextNumbers.set(stem, number + 1);
    return `${stem}#${number}`;
  }
}
