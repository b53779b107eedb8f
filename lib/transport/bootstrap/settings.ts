// The options of each kind of channel, checked and with their defaults.
import type {
  ChannelOptions,
  DatagramOptions,
  ListenerOptions,
  StreamOptions,
} from '../../channel';
import {
  COMMON_DEFAULTS,
  DATAGRAM_RULES,
  LISTENER_RULES,
  type Settings,
  snapshot,
  STREAM_RULES,
} from '../../channel/internal';
import { checkOptions, InvalidOptionError, type Rules } from '../../common';

/** The options that the kernel ignores or refuses once a socket is bound. */
export const BIND_OPTIONS: readonly (keyof ChannelOptions)[] = [
  'reusePort',
  'exclusive',
  'reuseAddress',
  'ipv6Only',
  'freeBind',
  'fastOpen',
];

/** Checks `options` and merges them with the defaults. An `undefined` value counts as absent. */
function settingsOf<Options extends ChannelOptions>(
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

export function streamSettings(options: StreamOptions, owner = 'SocketChannel'): Settings {
  const defaults = {
    noDelay: true,
    allowHalfOpen: false,
    connectTimeout: 30_000,
    drainTimeout: 30_000,
  };
  return settingsOf(owner, options, STREAM_RULES, defaults);
}

/** The first option that belongs to the rules `other` and not to `rules`. */
function strayIn(options: object, rules: object, other: object): string | undefined {
  return Object.keys(options ?? {}).find(
    (name) => !Object.hasOwn(rules, name) && Object.hasOwn(other, name),
  );
}

export function listenerSettings(options: ListenerOptions): Settings {
  const misplaced = strayIn(options, LISTENER_RULES, STREAM_RULES);
  if (misplaced !== undefined) {
    const message = `options: "${misplaced}" is for the connections, and belongs in childOptions`;
    throw new InvalidOptionError(misplaced, message);
  }
  const defaults = { reuseAddress: true, backlog: 4096 };
  return settingsOf('ServerSocketChannel', options, LISTENER_RULES, defaults);
}

export function childSettings(options: StreamOptions): Settings {
  const misplaced =
    strayIn(options, STREAM_RULES, LISTENER_RULES) ??
    BIND_OPTIONS.find((name) => (options as ChannelOptions)?.[name] !== undefined);
  if (misplaced === undefined) {
    return { ...streamSettings(options, 'childOptions'), ipv6Only: undefined };
  }
  const message = `childOptions: "${misplaced}" is for the listener, and belongs in options`;
  throw new InvalidOptionError(misplaced, message);
}

export function datagramSettings(options: DatagramOptions): Settings {
  return settingsOf('DatagramChannel', options, DATAGRAM_RULES, { gso: true });
}
