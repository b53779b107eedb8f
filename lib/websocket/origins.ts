// Browsers let any page open a WebSocket to any server, with the user's cookies. So the server checks.
import { rule } from '../common';

/** Scheme and authority, as browsers send them. */
const ORIGIN = /^[a-z][a-z\d+.-]*:\/\/[^/?#@*\s]+\/?$/i;

const isOrigin = (text: string): boolean => ORIGIN.test(text) && URL.canParse(text);

/** Lower case, and without a default port. */
function normalize(origin: string): string {
  const { protocol, host } = new URL(origin);
  return `${protocol}//${host.toLowerCase()}`;
}

export const ORIGINS_RULE = rule(
  "'*', or an array of origins such as 'https://example.com'",
  (value) =>
    value === '*' ||
    (Array.isArray(value) &&
      value.every(
        (each) => each === '*' || each === 'null' || (typeof each === 'string' && isOrigin(each)),
      )),
);

/** Without a list, the origin must be the request's own host. A proxy may have changed the scheme. */
export function isAllowedOrigin(
  origin: string,
  host: string,
  allowed: '*' | readonly string[] | undefined,
): boolean {
  if (allowed === '*' || allowed?.includes('*') || allowed?.includes(origin)) return true;
  if (!isOrigin(origin)) return false;
  const given = normalize(origin);
  const candidates = allowed ?? [`${new URL(origin).protocol}//${host}`];
  return candidates.some((each) => isOrigin(each) && normalize(each) === given);
}
