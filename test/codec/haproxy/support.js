const { EmbeddedChannel, HAProxyMessage, HAProxyMessageEncoder } = require('millrace');
const { consume, decodePieces } = require('../../support/decoding');

const SIGNATURE = '0d0a0d0a000d0a515549540a';

/** Headers that HAProxy and Netty wrote, each followed by its payload. */
const vectors = require('../../vectors/proxy.json').map(({ name, hex, expected }) => {
  const { version, protocol, headerLength, payloadHex, ...rest } = expected;
  const bytes = Buffer.from(hex, 'hex');
  return {
    name,
    bytes,
    header: bytes.subarray(0, headerLength),
    payload: Buffer.from(payloadHex, 'hex').toString('latin1'),
    fields: { protocolVersion: version, proxiedProtocol: protocol, ...rest },
  };
});

const hex16 = (body) => (body.length / 2).toString(16).padStart(4, '0');

/** A version 2 header from bytes 12 and 13 and a body, all in hex. */
const v2 = (kind, body = '') => Buffer.from(SIGNATURE + kind + hex16(body) + body, 'hex');
const tlv = (type, value = '') => type + hex16(value) + value;

function plainTlvs(tlvs) {
  return tlvs.map(({ content, tlvs: inner, ...rest }) => ({
    ...rest,
    hex: content.toString('hex'),
    ...(inner && { tlvs: plainTlvs(inner) }),
  }));
}

/** The fields of a header, with the TLVs' values in hex. */
const plainHeader = (header) => ({ ...header, tlvs: plainTlvs(header.tlvs) });

function toValue(message) {
  if (!(message instanceof HAProxyMessage)) return consume(message);
  const fields = plainHeader(message);
  message.release();
  return fields;
}

/** The header's fields or the error, and then the payload as one string if there is any. */
function decodeConnection(handlers, pieces) {
  const [first, ...rest] = decodePieces(handlers, pieces, toValue);
  return [first, rest.join('')].filter(Boolean);
}

function encode(message, options) {
  const channel = new EmbeddedChannel(new HAProxyMessageEncoder(options));
  channel.writeOutbound(message instanceof HAProxyMessage ? message : new HAProxyMessage(message));
  return Buffer.from(consume(channel.readOutbound()), 'latin1');
}

const TCP4 = {
  proxiedProtocol: 'TCP4',
  sourceAddress: '192.0.2.1',
  destinationAddress: '198.51.100.2',
  sourcePort: 1234,
  destinationPort: 443,
};
const TCP4_HEX = 'c0000201c633640204d201bb';

module.exports = {
  decodeConnection,
  encode,
  plainHeader,
  TCP4,
  TCP4_HEX,
  tlv,
  toValue,
  v2,
  vectors,
};
