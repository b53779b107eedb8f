export { RequestKeyHeldError, RequestTimeoutError, TooManyPendingRequestsError } from './errors';
export { handOver } from './hand-over';
export { perChannel } from './per-channel';
export { reconnecting, type ReconnectingOptions, type ReconnectingRequester } from './reconnecting';
