// This folder's exports for the rest of the library. They are not part of the public API.

export { settleTopics } from './topic';
