/** What a message calls a class, or an object's class. One with no name goes by its base's. */
export function className(subject: object): string {
  const own: unknown = typeof subject === 'function' ? subject : subject.constructor;
  for (let type = own; typeof type === 'function'; type = Object.getPrototypeOf(type)) {
    if (type.name) return type === own ? type.name : `anonymous ${type.name}`;
  }
  return 'anonymous class';
}
