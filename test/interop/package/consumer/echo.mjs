import { threadId } from 'node:worker_threads';
import { Unpooled } from 'millrace';

export default function initialize(channel) {
  channel.pipeline.addLast({
    channelRead(ctx, packet) {
      const reply = Unpooled.copiedBuffer(`${packet.content.toString()} on thread ${threadId}`);
      ctx.writeAndFlush(packet.reply(reply));
      packet.release();
    },
  });
}
