// This folder's exports for the rest of the library. They are not part of the public API.

export { compacted, isWasteful } from './compaction';
export { formatHexRows } from './hex-dump';
export { Flag } from './indexed-buffer';
export { LeakTracker, noteHandler, TRACKER } from './leaks/leak-tracker';
export { Memory } from './memory';
export { onShortage } from './pool/arena';
export { releaseIfLive, warnOfRelease } from '../common';
export { MAX_CAPACITY, Storage } from './storage';
export { bytesOfText } from './text';
export { copy } from './transfer';
