// What this folder lends to the rest of the library. None of it is public by being here.

export { compacted, isWasteful } from './compaction';
export { formatHexRows } from './hex-dump';
export { Flag } from './indexed-buffer';
export { LeakTracker, noteHandler, TRACKER } from './leaks/leak-tracker';
export { Memory } from './memory';
export { onShortage } from './pool/arena';
export { releaseIfLive, warnOfRelease } from '../common';
export { MAX_CAPACITY, Storage } from './storage';
export { bytesOfText } from './text';
