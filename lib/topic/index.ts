export { SlowSubscriberError } from './errors';
export { type PublishOptions, type SubscribeOptions, Topic, type TopicStats } from './topic';
