/**
 * A second constructor for `Class`, for objects that are made for every message. `fill` must set
 * every field. A class's own constructor calls `super` and is shared with subclasses, so V8 often
 * finds it too long to inline, and each object then costs three times as much.
 */
export function flatConstructor<Instance, Args extends unknown[]>(
  Class: { prototype: Instance },
  fill: (this: Instance, ...args: Args) => void,
): new (...args: Args) => Instance {
  fill.prototype = Class.prototype;
  return fill as unknown as new (...args: Args) => Instance;
}
