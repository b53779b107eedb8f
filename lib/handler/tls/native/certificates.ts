import type { X509Certificate } from 'node:crypto';
import type { DetailedPeerCertificate, PeerCertificate } from 'node:tls';
import { loadCrypto } from '../node-modules';
import type { Chain } from './binding';

const MAX_PARSED = 64;
/** Parsing costs a tenth of a handshake, and a client sees the same certificates again and again. */
const parsed = new Map<string, X509Certificate>();

function parse(der: Buffer): X509Certificate {
  const base64 = der.toString('base64');
  const certificate = parsed.get(base64) ?? new (loadCrypto().X509Certificate)(toPem(base64));
  if (parsed.set(base64, certificate).size > MAX_PARSED) parsed.delete(parsed.keys().next().value!);
  return certificate;
}

/**
 * `X509Certificate` searches its input for PEM before it tries DER. Given DER, it would find a
 * certificate that the peer has put inside an extension of the one that was verified.
 */
function toPem(base64: string): string {
  const lines = base64.replace(/.{1,64}/g, '$&\n');
  return `-----BEGIN CERTIFICATE-----\n${lines}-----END CERTIFICATE-----\n`;
}

/** The chain in the form of `TLSSocket#getPeerCertificate`, with its issuers if `detailed`. */
export function describeChain(chain: Chain, detailed: boolean): PeerCertificate | undefined {
  const shown = detailed ? chain.certificates : chain.certificates.slice(0, 1);
  const described = shown.map((der) => parse(der).toLegacyObject() as DetailedPeerCertificate);
  described.forEach((certificate, i) => {
    if (i + 1 < described.length) certificate.issuerCertificate = described[i + 1];
    else if (detailed && chain.endsInRoot) certificate.issuerCertificate = certificate;
  });
  return described[0];
}
