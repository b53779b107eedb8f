import {
  type ChannelHandler,
  FastLzFrameDecoder,
  FastLzFrameEncoder,
  Lz4FrameDecoder,
  Lz4FrameEncoder,
  LzfDecoder,
  LzfEncoder,
  SnappyFrameDecoder,
  SnappyFrameEncoder,
} from 'millrace';

export interface Codec {
  readonly encoder: () => ChannelHandler;
  readonly decoder: () => ChannelHandler;
  readonly peer: string;
  /** The least speeds to encode and to decode 64 KiB writes, as multiples of the peer's. */
  readonly targets?: readonly [number, number];
  /** The same for flushed messages of 256 bytes. */
  readonly smallTargets?: readonly [number, number];
}

/** By the names that CodecPeer.java knows. Checksums are written and validated. */
export const CODECS: Readonly<Record<string, Codec>> = {
  snappy: {
    encoder: () => new SnappyFrameEncoder(),
    decoder: () => new SnappyFrameDecoder(),
    peer: 'Netty',
    targets: [3, 4],
    smallTargets: [1, 1],
  },
  'fastlz-1': {
    encoder: () => new FastLzFrameEncoder({ checksum: true }),
    decoder: () => new FastLzFrameDecoder(),
    peer: 'Netty',
    targets: [2, 2.5],
  },
  'fastlz-2': {
    encoder: () => new FastLzFrameEncoder({ level: 2, checksum: true }),
    decoder: () => new FastLzFrameDecoder(),
    peer: 'Netty',
    targets: [2, 2.5],
  },
  lzf: {
    encoder: () => new LzfEncoder(),
    decoder: () => new LzfDecoder(),
    peer: 'Netty',
    targets: [1.5, 1],
  },
  lz4: {
    encoder: () => new Lz4FrameEncoder(),
    decoder: () => new Lz4FrameDecoder(),
    peer: 'lz4-java',
    targets: [1, 2],
  },
  'lz4-high': {
    encoder: () => new Lz4FrameEncoder({ highCompression: true }),
    decoder: () => new Lz4FrameDecoder(),
    peer: 'lz4-java',
  },
};
