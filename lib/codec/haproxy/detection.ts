import type { ByteBuf } from '../../buffer';
import { V1_SIGNATURE } from './v1';
import { V2_SIGNATURE } from './v2';

export type HAProxyDetection =
  | { readonly state: 'DETECTED'; readonly protocolVersion: 1 | 2 }
  | { readonly state: 'NEEDS_MORE_DATA' | 'INVALID'; readonly protocolVersion?: undefined };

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
