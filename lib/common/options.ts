import { describe, InvalidArgumentError, InvalidOptionError } from './errors';

/** What one option accepts. `expected` completes the sentence "it must be …". */
export interface Rule {
  readonly expected: string;
  readonly accepts: (value: unknown) => boolean;
  readonly required?: boolean;
}

export type Rules<Options> = { readonly [Name in keyof Options]-?: Rule };

/** The longest delay that Node's timers can hold. */
export const MAX_MILLISECONDS = 2 ** 31 - 1;

export function rule(expected: string, accepts: (value: unknown) => boolean): Rule {
  return { expected, accepts };
}

export function required(inner: Rule): Rule {
  return { ...inner, required: true };
}

export function integer(min: number, max: number): Rule {
  return rule(
    `an integer from ${min} to ${max}`,
    (value) => Number.isInteger(value) && (value as number) >= min && (value as number) <= max,
  );
}

export function powerOfTwo(min: number, max: number): Rule {
  const { accepts } = integer(min, max);
  return rule(
    `a power of two from ${min} to ${max}`,
    (value) => accepts(value) && Number.isInteger(Math.log2(value as number)),
  );
}

export function oneOf(...choices: readonly unknown[]): Rule {
  const expected = choices.map(describe).join(', ');
  return rule(choices.length > 1 ? `one of ${expected}` : expected, (value) =>
    choices.includes(value),
  );
}

export function either(...rules: readonly Rule[]): Rule {
  return rule(rules.map((each) => each.expected).join(' or '), (value) =>
    rules.some((each) => each.accepts(value)),
  );
}

export const anything = rule('anything', () => true);
export const boolean = rule('true or false', (value) => typeof value === 'boolean');
export const text = rule('a string', (value) => typeof value === 'string');
export const callback = rule('a function', (value) => typeof value === 'function');
export const object = rule('an object', (value) => typeof value === 'object' && value !== null);
export const milliseconds = integer(0, MAX_MILLISECONDS);
export const thenable = rule('a promise', (value) =>
  callback.accepts((value as Partial<PromiseLike<unknown>> | null | undefined)?.then),
);
export const abortSignal = rule('an AbortSignal', (value) => {
  const signal = value as Partial<AbortSignal> | null | undefined;
  return typeof signal?.aborted === 'boolean' && typeof signal.addEventListener === 'function';
});

export function checkOption(owner: string, name: string, value: unknown, against: Rule): void {
  if (against.accepts(value)) return;
  throw new InvalidOptionError(
    name,
    `${owner}: option "${name}" must be ${against.expected}, but is ${describe(value)}`,
  );
}

export function ruleFor(owner: string, name: string, rules: Readonly<Record<string, Rule>>): Rule {
  if (Object.hasOwn(rules, name)) return rules[name];
  const known = Object.keys(rules).join(', ');
  throw new InvalidOptionError(
    name,
    `${owner}: unknown option ${describe(name)}. The options are: ${known}`,
  );
}

/**
 * Throws unless every option is known and valid, and every required one is there. An option that
 * is `undefined` counts as absent. Returns `options`.
 */
export function checkOptions<Options extends object>(
  owner: string,
  options: Options,
  rules: Rules<NoInfer<Options>>,
): Options {
  if (!object.accepts(options) || Array.isArray(options)) {
    throw new InvalidArgumentError(`The options of ${owner}`, 'an object', options);
  }
  const table: Readonly<Record<string, Rule>> = rules;
  for (const name of Object.keys(options)) ruleFor(owner, name, table);
  // Handlers are made for each connection, and `Object.entries` would cost several times as much.
  for (const name in table) {
    const against = table[name];
    const value = (options as Record<string, unknown>)[name];
    if (value !== undefined || against.required) checkOption(owner, name, value, against);
  }
  return options;
}
