const { HAProxyMessageDecoder } = require('millrace');
const { fuzz } = require('../../support/mutation');
const { decodeConnection, encode, vectors } = require('./support');

const decode = (pieces) => decodeConnection(new HAProxyMessageDecoder(), pieces);

/** A path that is not UTF-8 is not decoded exactly, and so cannot be written again. */
const isExact = ({ sourceAddress, destinationAddress }) =>
  !`${sourceAddress}${destinationAddress}`.includes('\ufffd');

fuzz('a damaged header is refused or is valid, however it is split', 2500, (random) => {
  const bytes = random.mutate(random.pick(vectors).bytes);
  const whole = decode([bytes]);
  expect(decode(random.split(bytes))).toEqual(whole);

  const [header, payload = ''] = whole;
  if (header === undefined) return expect(bytes).toHaveLength(0);
  if (header.error) {
    return expect(whole).toEqual([
      { error: 'ERR_MILLRACE_HAPROXY_PROTOCOL', field: expect.any(String) },
    ]);
  }
  const length =
    header.protocolVersion === 1 ? bytes.indexOf('\n') + 1 : 16 + bytes.readUInt16BE(14);
  expect(payload).toBe(bytes.toString('latin1', length));
  if (!isExact(header)) return;
  const tlvs = header.tlvs.map(({ type, hex }) => ({ type, content: Buffer.from(hex, 'hex') }));
  expect(decode([encode({ ...header, tlvs })])).toEqual([header]);
});
