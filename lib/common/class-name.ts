/**
 * Names a class, or an object's class, for messages. An anonymous class is named after its base.
 */
export function className(subject: object): string {
  const own: unknown = typeof subject === 'function' ? subject : subject.constructor;
  for (let type = own; typeof type === 'function'; type = Object.getPrototypeOf(type)) {
    if (type.name) return type === own ? type.name : `anonymous ${type.name}`;
  }
  return 'anonymous class';
}
