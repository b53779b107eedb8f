// A server's module whose connections all subscribe to one topic, and get their thread's id.
const { threadId } = require('node:worker_threads');
const { LineBasedFrameDecoder, Topic } = require('millrace');

const news = new Topic('news');

module.exports = (channel) => {
  const lines = channel.chain().add(new LineBasedFrameDecoder());
  const peer = lines.receive(() => process.exit(1));
  news.subscribe(peer);
  peer.send(`${threadId}\n`);
};
