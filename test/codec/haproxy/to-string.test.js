const { HAProxyMessage, HAProxyTLVType } = require('millrace');

function textOf(options) {
  const message = new HAProxyMessage(options);
  const text = String(message);
  message.release();
  return text;
}

test('shows every field, with TLVs as text or else as hex', () => {
  const text = textOf({
    proxiedProtocol: 'TCP4',
    sourceAddress: '192.0.2.1',
    destinationAddress: '192.0.2.2',
    sourcePort: 1,
    destinationPort: 2,
    tlvs: [
      { type: HAProxyTLVType.ALPN, content: 'h2' },
      { type: 0xe0, content: 'a\n' },
      { type: HAProxyTLVType.SSL, client: 1, tlvs: [{ type: 0x22, content: 'a"b' }] },
    ],
  });
  expect(text).toBe(
    'HAProxyMessage(protocolVersion: 2, command: PROXY, proxiedProtocol: TCP4, ' +
      'sourceAddress: "192.0.2.1", destinationAddress: "192.0.2.2", sourcePort: 1, ' +
      'destinationPort: 2, tlvs: [ALPN: "h2", 0xe0: 0x610a, ' +
      'SSL: (client: 1, verify: 0, tlvs: [SSL_CN: "a\\"b"])])',
  );
});

test('escapes what could forge or disguise a line of a log', () => {
  const sourceAddress = '/a\r\n\x1b\x7f\x85\u2028\u202e"';
  const text = textOf({ proxiedProtocol: 'UNIX_STREAM', sourceAddress, destinationAddress: 'b' });
  expect(text).toContain(String.raw`"/a\r\n\u001b\u007f\u0085\u2028\u202e\""`);
});

test('stays short, and says what it leaves out', () => {
  const tlvs = Array(100).fill({ type: 0xe0, content: 'x'.repeat(500) });
  const text = textOf({ tlvs: [{ type: HAProxyTLVType.SSL, tlvs }, tlvs[0]] });
  expect(text).toContain('"... (500 bytes), ... 85 more]), ... 1 more])');
  expect(text.length).toBeLessThan(2000);
});

test('does not depend on a reader index, and works after the release', () => {
  const message = new HAProxyMessage({ tlvs: [{ type: HAProxyTLVType.ALPN, content: 'h2' }] });
  message.tlvs[0].content.skipBytes(1);
  expect(`${message}`).toContain('[ALPN: "h2"]');
  message.release();
  expect(`${message}`).toContain('[ALPN: released]');
});
