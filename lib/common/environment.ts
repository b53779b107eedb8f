// Reads settings from environment variables, ignoring case and surrounding whitespace.
import { checkOption, oneOf } from './options';

const YES = ['true', '1', 'yes', 'on'];
const NO = ['false', '0', 'no', 'off'];

/** Returns `undefined` if the variable is unset or blank. */
export function environmentValue(variable: string): string | undefined {
  return process.env[variable]?.trim() || undefined;
}

export function environmentChoice<Word extends string>(
  owner: string,
  variable: string,
  words: readonly Word[],
): Word | undefined {
  const typed = environmentValue(variable);
  const word = words.find((each) => each === typed?.toLowerCase());
  if (typed !== undefined) checkOption(owner, variable, word ?? typed, oneOf(...words));
  return word;
}

export function environmentFlag(owner: string, variable: string): boolean | undefined {
  const word = environmentChoice(owner, variable, [...YES, ...NO]);
  return word === undefined ? undefined : YES.includes(word);
}
