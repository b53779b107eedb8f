export { RequestKeyHeldError, RequestTimeoutError, TooManyPendingRequestsError } from './errors';
export { perChannel } from './per-channel';
