const { threadId } = require('node:worker_threads');
const { HttpServerCodec } = require('millrace/http');

module.exports = (channel) =>
  channel
    .chain()
    .add(new HttpServerCodec())
    .respond(async (request) => `${threadId} ${await request.text()}`);
