export * from './errors';
export * from './fixed-channel-pool';
export type {
  AcquireOptions,
  ChannelConnector,
  ChannelPoolHandler,
  SimpleChannelPoolOptions,
} from './options';
export { type ChannelLease, SimpleChannelPool } from './simple-channel-pool';
