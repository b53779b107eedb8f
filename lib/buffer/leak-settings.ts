import { checkOption, environmentValue, oneOf } from '../common/options';

/**
 * `simple` tracks a sample of objects, `advanced` also records how they are used, and `paranoid`
 * does that for all.
 */
export type LeakDetectionLevel = 'disabled' | 'simple' | 'advanced' | 'paranoid';

export interface LeakSettings {
  level: LeakDetectionLevel;
  retainAndReleaseOnly: boolean;
}

const LEVELS: readonly LeakDetectionLevel[] = ['disabled', 'simple', 'advanced', 'paranoid'];
const YES = ['true', '1', 'yes', 'on'];
const NO = ['false', '0', 'no', 'off'];

/** @internal */
export const OWNER = 'ResourceLeakDetector';
/** @internal */
export const levelRule = oneOf(...LEVELS);

function choice<Word extends string>(variable: string, words: readonly Word[]): Word | undefined {
  const typed = environmentValue(variable);
  const word = words.find((each) => each === typed?.toLowerCase());
  if (typed !== undefined) checkOption(OWNER, variable, word ?? typed, oneOf(...words));
  return word;
}

/** @internal */
export function leakSettingsFromEnvironment(): LeakSettings {
  const only = choice('MILLRACE_LEAK_RETAIN_AND_RELEASE_ONLY', [...YES, ...NO]);
  return {
    level: choice('MILLRACE_LEAK_DETECTION', LEVELS) ?? 'simple',
    retainAndReleaseOnly: only !== undefined && YES.includes(only),
  };
}
