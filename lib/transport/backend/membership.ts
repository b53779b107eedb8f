import { checkOptions, InvalidArgumentError, text } from '../../common';
import { IpAddress } from '../address';
import type { MembershipOptions } from './backend';

function literal(argument: string, host: string): IpAddress {
  const address = typeof host === 'string' ? IpAddress.parse(host, 0) : undefined;
  if (address === undefined) throw new InvalidArgumentError(argument, 'an IP address', host);
  return address;
}

/** Checks the arguments of `joinGroup` or `leaveGroup`. */
export function parseMembership(
  join: boolean,
  group: string,
  options: MembershipOptions,
): { group: IpAddress; source: IpAddress | undefined } {
  checkOptions(join ? 'joinGroup' : 'leaveGroup', options, { interface: text, source: text });
  return {
    group: literal('group', group),
    source: options.source === undefined ? undefined : literal('source', options.source),
  };
}
