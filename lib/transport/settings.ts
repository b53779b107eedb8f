import type { ChannelOptions } from '../channel';
import type { Settings } from '../channel/channel';
import { COMMON_DEFAULTS, snapshot } from '../channel/options';
import { checkOptions, type Rules } from '../common/options';

/** Checks `options`, and lays them over the defaults. One that is `undefined` counts as absent. */
export function settingsOf<Options extends ChannelOptions>(
  owner: string,
  options: Options,
  rules: Rules<NoInfer<Options>>,
  defaults: ChannelOptions,
): Settings {
  checkOptions(owner, options, rules);
  const given = Object.keys(rules).flatMap((name) => {
    const value = options[name as keyof Options];
    return value === undefined ? [] : [[name, snapshot(name, value)] as const];
  });
  // The system's default for IPV6_V6ONLY can be either.
  return { ...COMMON_DEFAULTS, ipv6Only: false, ...defaults, ...Object.fromEntries(given) };
}
