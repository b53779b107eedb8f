// The commands of each connection. Worker threads load this module.
import {
  type CallContext,
  type InitializerContext,
  type Reply,
  type SocketChannel,
  Topic,
} from 'millrace';
import { respChain, type Value } from './resp';
import { StoreClient } from './store';

const MAX_SUBSCRIPTIONS = 1024;
const MAX_CHANNEL_NAME = 1024;
const ALLOWED_WHILE_SUBSCRIBED = ['SUBSCRIBE', 'UNSUBSCRIBE', 'PING', 'QUIT'];

const store = new StoreClient();
export const teardown = store.close;

/** The prefix keeps clients away from the store's topics. */
const topicOf = (name: string): Topic<Value> => new Topic(`channel:${name}`);

export default function initialize(channel: SocketChannel, { index }: InitializerContext): void {
  const subscribed = new Set<string>();

  function execute(command: Value, { peer, send, close }: CallContext<Value>): Reply<Value> {
    if (!Array.isArray(command) || !command.every((item) => typeof item === 'string')) {
      throw new Error('expected an array of strings');
    }
    const [verb, ...args] = command;
    const name = verb.slice(0, 32).toUpperCase();
    if (subscribed.size > 0 && !ALLOWED_WHILE_SUBSCRIBED.includes(name)) {
      return { error: `ERR '${name}' is not allowed while subscribed` };
    }
    switch (name) {
      case 'GET':
        if (args.length !== 1) break;
        return store.ask(args[0]);
      case 'SET':
        if (args.length !== 2) break;
        return store.ask(args[0], args[1]);
      case 'PUBLISH': {
        if (args.length !== 2) break;
        const topic = topicOf(args[0]);
        // Redis answers with the number of all subscribers. This counts only those on the
        // publisher's thread: the others get the message too, so 0 does not mean that nobody did.
        const count = topic.size;
        topic.publish(['message', ...args]);
        return count;
      }
      case 'SUBSCRIBE':
        if (args.length === 0) break;
        if (args.some((each) => each.length > MAX_CHANNEL_NAME)) {
          return { error: 'ERR channel name too long' };
        }
        if (new Set([...subscribed, ...args]).size > MAX_SUBSCRIPTIONS) {
          return { error: 'ERR too many subscriptions' };
        }
        for (const each of args) {
          // As in Redis, a subscriber that falls too far behind is disconnected.
          topicOf(each).subscribe(peer, { whenSlow: 'close' });
          send(['subscribe', each, subscribed.add(each).size]);
        }
        return undefined;
      case 'UNSUBSCRIBE':
        if (args.length === 0 && subscribed.size === 0) return ['unsubscribe', null, 0];
        for (const each of args.length > 0 ? args : [...subscribed]) {
          topicOf(each).unsubscribe(peer);
          subscribed.delete(each);
          send(['unsubscribe', each, subscribed.size]);
        }
        return undefined;
      case 'PING':
        if (args.length > 1) break;
        return subscribed.size > 0 ? ['pong', args[0] ?? ''] : (args[0] ?? { status: 'PONG' });
      case 'INFO':
        return `loading:0\r\nthread:${index}\r\n`;
      case 'QUIT':
        close();
        return { status: 'OK' };
      default:
        return { error: `ERR unknown command '${name}'` };
    }
    return { error: `ERR wrong number of arguments for '${name}' command` };
  }

  respChain(channel).respond(execute, {
    // One command at a time, so that a pipelined PUBLISH cannot overtake the SET before it.
    concurrency: 1,
    onError(error, { close }) {
      close();
      return { error: `ERR Protocol error: ${error.message}` };
    },
  });
}
