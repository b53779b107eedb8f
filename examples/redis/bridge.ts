// Shares a topic between processes through a Redis channel of the same name. chat.ts uses it.
// Delivery is at most once: Redis keeps nothing for a process that is not subscribed at that moment.
import { randomUUID } from 'node:crypto';
import { type Address, Bootstrap, reconnecting, type Requester, type Topic } from 'millrace';
import { MAX_BYTES, respChain, type Value } from './resp';

const TIMEOUT = 5000;

const toWire = (text: string): string => Buffer.from(text).toString('latin1');
const fromWire = (bytes: string): string => Buffer.from(bytes, 'latin1').toString();

function checkReply(reply: Value): void {
  if (typeof reply === 'object' && reply !== null && 'error' in reply) throw new Error(reply.error);
}

/**
 * Call it on one thread of each process. Messages must survive JSON, and whoever can publish in Redis
 * is trusted to send the right type. Returns the function that stops the bridge.
 */
export function bridge<Message extends object>(
  topic: Topic<Message>,
  redis: Address,
  log: (line: string) => void,
): () => Promise<void> {
  const name = toWire(topic.name);
  // Two echoes must be stopped. Redis sends our own messages back, so they start with our id.
  const id = randomUUID();
  // And our listener hears what we publish for other processes, so those objects are remembered.
  const imported = new WeakSet<Message>();

  function onPush(push: Value): void {
    const payload = Array.isArray(push) ? push[2] : undefined;
    if (typeof payload !== 'string' || payload.startsWith(id)) return;
    try {
      const message = JSON.parse(fromWire(payload.slice(id.length))) as Message;
      imported.add(message);
      topic.publish(message);
    } catch (error) {
      log(`Ignored a message: ${(error as Error).message}`);
    }
  }

  async function connect(signal: AbortSignal): Promise<Requester<Value, Value>> {
    let requester!: Requester<Value, Value>;
    await new Bootstrap({
      // A subscriber only listens, so it needs probes to notice that Redis's machine has gone.
      options: { connectTimeout: TIMEOUT, keepAlive: { initialDelay: 15_000 } },
      initializer(channel) {
        const isPush = (value: Value): boolean => Array.isArray(value) && value[0] === 'message';
        requester = respChain(channel).requester({ isPush, onPush, timeout: TIMEOUT });
      },
    }).connect(redis, { signal });
    return requester;
  }

  async function subscribe(signal: AbortSignal): Promise<Requester<Value, Value>> {
    const requester = await connect(signal);
    try {
      checkReply(await requester.request(['SUBSCRIBE', name], { signal }));
    } catch (error) {
      await requester.close();
      throw error;
    }
    log(`Subscribed to ${topic.name}`);
    return requester;
  }

  const options = {
    maxDelay: 1000,
    timeout: TIMEOUT,
    maxPendingRequests: 1024,
    onConnectError: (error: Error) => log(`Cannot reach Redis: ${error.message}`),
  };
  // A connection that has subscribed may not publish, so there are two.
  const subscriber = reconnecting(subscribe, options);
  const publisher = reconnecting(connect, options);

  const stopListening = topic.listen(async (message) => {
    if (imported.delete(message)) return;
    try {
      const payload = id + toWire(JSON.stringify(message));
      if (`message${name}`.length + payload.length > MAX_BYTES) throw new Error('It is too long');
      // Never retried: Redis may have passed it on before the connection failed.
      checkReply(await publisher.request(['PUBLISH', name, payload]));
    } catch (error) {
      log(`A message may be lost: ${(error as Error).message}`);
    }
  });

  return async () => {
    stopListening();
    await Promise.all([subscriber.close(), publisher.close()]);
  };
}
