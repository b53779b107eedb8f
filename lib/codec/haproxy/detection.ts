import type { ByteBuf } from '../../buffer';
import { V1_SIGNATURE } from './v1';
import { V2_SIGNATURE } from './v2';

/** The result of `HAProxyMessageDecoder.detectProtocol()`. */
export type HAProxyDetection =
  | {
      /** The bytes start with the signature of a PROXY header. */
      readonly state: 'DETECTED';
      /** 1 for a text header, or 2 for a binary one. */
      readonly protocolVersion: 1 | 2;
    }
  | {
      /** There are too few bytes to tell, or they are not a PROXY header. */
      readonly state: 'NEEDS_MORE_DATA' | 'INVALID';
      /** Not known in these states. */
      readonly protocolVersion?: undefined;
    };

/** Judges the readable bytes as early as they allow, and consumes none. @internal */
export function detect(input: ByteBuf): HAProxyDetection {
  const { readerIndex: start, readableBytes: available } = input;
  if (available === 0) return { state: 'NEEDS_MORE_DATA' };
  const protocolVersion = input.getUnsignedByte(start) === V1_SIGNATURE[0] ? 1 : 2;
  const signature = protocolVersion === 1 ? V1_SIGNATURE : V2_SIGNATURE;
  for (let i = 0; i < signature.length; i++) {
    if (i === available) return { state: 'NEEDS_MORE_DATA' };
    if (input.getUnsignedByte(start + i) !== signature[i]) return { state: 'INVALID' };
  }
  return { state: 'DETECTED', protocolVersion };
}
