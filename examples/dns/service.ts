// The chains of both transports. Worker threads load this module.
import {
  DatagramChannel,
  LengthFieldBasedFrameDecoder,
  LengthFieldPrepender,
  ReadTimeoutHandler,
  type SocketChannel,
} from 'millrace';
import { answer } from './answer';

export default function initialize(channel: DatagramChannel | SocketChannel): void {
  if (channel instanceof DatagramChannel) {
    return channel.chain().respond((packet) => answer(packet.content.asBuffer(), 'udp'));
  }
  channel
    .chain()
    .add(new ReadTimeoutHandler({ timeout: 10_000 }))
    .add(new LengthFieldBasedFrameDecoder({ lengthFieldLength: 2, initialBytesToStrip: 2 }))
    .add(new LengthFieldPrepender({ lengthFieldLength: 2 }))
    // Each answer has the id of its query, so none has to wait for another.
    .respond((frame) => answer(frame.asBuffer(), 'tcp'), { ordered: false });
}
