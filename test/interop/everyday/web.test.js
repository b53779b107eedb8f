const { makeCertificates } = require('../../support/certificates');
const { nodeVersion } = require('../../support/node-versions');
const { attempt } = require('../../support/tools');
const { useProject } = require('./support');

const project = useProject();

test('undici speaks HTTP/2 and HTTP/1.1, and ws its protocol, over a Duplex', async () => {
  project.write('certificates.json', JSON.stringify(await makeCertificates()));
  const { status, stdout, stderr } = await attempt([await nodeVersion(24), 'web.mjs'], project);
  expect([status, stderr]).toEqual([0, '']);
  const each = {
    http2: ['2.0 true', '2.0 true'],
    http1: ['1.1 true', '1.1 true'],
    ws: [true, 4000],
  };
  expect(JSON.parse(stdout)).toEqual({
    'ours to node': each,
    'node to ours': each,
    'ours to ours': each,
  });
});
