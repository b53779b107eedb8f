// Exports for the rest of the library. They are not public API.

export { Gatherer } from './compression/gatherer';
