const DEPARTURES = new Set([
  'ECONNABORTED',
  'ECONNREFUSED',
  'ECONNRESET',
  'EHOSTUNREACH',
  'ENETUNREACH',
  'ENOTCONN',
  'EPIPE',
  'ETIMEDOUT',
  'ERR_MILLRACE_CLOSED_CHANNEL',
  'ERR_MILLRACE_TLS_TRUNCATED',
]);

/** Whether an error of a channel says no more than that the peer has gone. */
export function isDeparture(error: Error): boolean {
  const { code = '', message } = error as NodeJS.ErrnoException;
  if (code === 'ERR_MILLRACE_TLS_HANDSHAKE') return message.endsWith('peer closed the connection');
  return DEPARTURES.has(code);
}
