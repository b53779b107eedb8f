export { relay, type RelayOptions, type RelayResult } from './relay';
