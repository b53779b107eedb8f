export { RequestKeyHeldError, RequestTimeoutError, TooManyPendingRequestsError } from './errors';
export { perChannel } from './per-channel';
export { reconnecting, type ReconnectingOptions, type ReconnectingRequester } from './reconnecting';
