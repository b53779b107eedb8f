import { ByteBuf, isReferenceCounted } from '../buffer';
import { DatagramPacket } from '../channel';

/** The buffer that a message is, or holds as its `content`. */
function bytesOf(message: unknown): ByteBuf | undefined {
  if (message instanceof DatagramPacket) return message.content;
  if (message instanceof ByteBuf) return message;
  const content = isReferenceCounted(message) && (message as { content?: unknown }).content;
  return content instanceof ByteBuf ? content : undefined;
}

/**
 * Lets a result that is `message`, or a view of its bytes, outlive the call that made it. Returns
 * true if the result has taken over the reference of `message`, which must then not be released.
 */
export function inherit(result: unknown, message: unknown): boolean {
  if (result === message) return true;
  if (typeof result !== 'object' || typeof message !== 'object') return false;
  const given = bytesOf(result);
  const read = given && bytesOf(message);
  if (read === undefined || !(given === read || given!.isViewOf(read))) return false;
  if (message === read || message instanceof DatagramPacket) return true;
  // The holder has a count of its own, and releases its content when that runs out.
  given!.retain();
  return false;
}
