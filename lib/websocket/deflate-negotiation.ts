// Agreeing on permessage-deflate: RFC 7692, sections 5 and 7.1.
import type { DeflateSettings } from './deflate';
import type { CompressionOptions } from './options';

const NAME = 'permessage-deflate';
const MAX_WINDOW_BITS = 15;

/** The parameters of an offer or an answer. `true` stands for a parameter without a value. */
interface Parameters {
  server_no_context_takeover?: boolean;
  client_no_context_takeover?: boolean;
  server_max_window_bits?: number;
  client_max_window_bits?: number | true;
}

/** What a handshake has agreed on, and the server's header that says so. */
export interface Agreement {
  readonly header: string;
  readonly settings: DeflateSettings;
}

/** `undefined` for another extension, and for parameters that are unknown, repeated or invalid. */
function parse(extension: string): Parameters | undefined {
  const [name, ...parts] = extension.split(';').map((part) => part.trim());
  if (name.toLowerCase() !== NAME) return undefined;
  const parameters: Parameters = {};
  for (const part of parts) {
    const match = /^(\w+)(?:\s*=\s*("?)(8|9|1[0-5])\2)?$/.exec(part.toLowerCase());
    if (match === null || Object.hasOwn(parameters, match[1])) return undefined;
    const key = match[1];
    const bits = match[3] === undefined ? undefined : Number(match[3]);
    const isFlag = key === 'server_no_context_takeover' || key === 'client_no_context_takeover';
    if (isFlag && bits === undefined) parameters[key] = true;
    else if (key === 'server_max_window_bits' && bits !== undefined) parameters[key] = bits;
    else if (key === 'client_max_window_bits') parameters[key] = bits ?? true;
    else return undefined;
  }
  return parameters;
}

function format(parameters: Parameters): string {
  const parts = Object.entries(parameters)
    .filter(([, value]) => value)
    .map(([key, value]) => (value === true ? key : `${key}=${value}`));
  return [NAME, ...parts].join('; ');
}

/** The lower of two limits, either of which may be absent. */
function lower(first: number | true | undefined, second: number | undefined): number | undefined {
  return typeof first === 'number' ? Math.min(first, second ?? first) : second;
}

function settingsOf(
  { level = 6, threshold = 64 }: CompressionOptions,
  windowBits = MAX_WINDOW_BITS,
  hasNoTakeover = false,
  peerHasNoTakeover = false,
): DeflateSettings {
  const [keepsContext, peerKeepsContext] = [!hasNoTakeover, !peerHasNoTakeover];
  return { level, threshold, windowBits, keepsContext, peerKeepsContext };
}

/** The server takes the first offer that it understands. */
export function answerOffers(offers: string[], options: CompressionOptions): Agreement | undefined {
  const offer = offers.map(parse).find((each) => each !== undefined);
  if (offer === undefined) return undefined;
  const { serverNoContextTakeover = true, clientNoContextTakeover } = options;
  const answer = {
    server_no_context_takeover: offer.server_no_context_takeover ?? serverNoContextTakeover,
    client_no_context_takeover: offer.client_no_context_takeover ?? clientNoContextTakeover,
    server_max_window_bits: lower(offer.server_max_window_bits, options.serverMaxWindowBits),
    client_max_window_bits:
      offer.client_max_window_bits &&
      lower(offer.client_max_window_bits, options.clientMaxWindowBits),
  };
  const settings = settingsOf(
    options,
    answer.server_max_window_bits,
    answer.server_no_context_takeover,
    answer.client_no_context_takeover,
  );
  return { header: format(answer), settings };
}

export function makeOffer(options: CompressionOptions): string {
  return format({
    server_no_context_takeover: options.serverNoContextTakeover,
    client_no_context_takeover: options.clientNoContextTakeover,
    server_max_window_bits: options.serverMaxWindowBits,
    client_max_window_bits: options.clientMaxWindowBits ?? true,
  });
}

/** `undefined` unless the server's header is a valid answer to `makeOffer(options)`. */
export function readAnswer(header: string, options: CompressionOptions): Agreement | undefined {
  const answer = parse(header);
  if (answer === undefined || answer.client_max_window_bits === true) return undefined;
  if (options.serverNoContextTakeover && !answer.server_no_context_takeover) return undefined;
  const serverBits = answer.server_max_window_bits ?? MAX_WINDOW_BITS;
  if (serverBits > (options.serverMaxWindowBits ?? MAX_WINDOW_BITS)) return undefined;
  const settings = settingsOf(
    options,
    lower(answer.client_max_window_bits, options.clientMaxWindowBits),
    answer.client_no_context_takeover ?? options.clientNoContextTakeover,
    answer.server_no_context_takeover,
  );
  return { header, settings };
}
