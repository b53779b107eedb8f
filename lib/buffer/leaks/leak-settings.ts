import { environmentChoice, environmentFlag, oneOf } from '../../common';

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

/** @internal */
export const OWNER = 'ResourceLeakDetector';
/** @internal */
export const levelRule = oneOf(...LEVELS);

/** @internal */
export function leakSettingsFromEnvironment(): LeakSettings {
  return {
    level: environmentChoice(OWNER, 'MILLRACE_LEAK_DETECTION', LEVELS) ?? 'simple',
    retainAndReleaseOnly: environmentFlag(OWNER, 'MILLRACE_LEAK_RETAIN_AND_RELEASE_ONLY') ?? false,
  };
}
