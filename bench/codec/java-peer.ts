import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { buildJava, NETTY } from '../support/peers';

export interface JavaPeer {
  /** Sends one of the requests that CodecPeer.java lists, and waits for the answer. */
  ask(...words: (string | number)[]): Promise<string>;
  stop(): Promise<void>;
}

export function startJavaPeer(): JavaPeer {
  const jars = [...NETTY, 'lz4-java', 'compress-lzf'];
  const [java, ...args] = buildJava('bench/codec/CodecPeer.java', jars);
  // Without these Netty takes a slower way to direct memory.
  const flags = [
    '--add-opens=java.base/java.nio=ALL-UNNAMED',
    '-Dio.netty.tryReflectionSetAccessible=true',
  ];
  const child = spawn(java, [...flags, ...args], { stdio: ['pipe', 'pipe', 'inherit'] });
  const closed = once(child, 'close');
  const answers = createInterface(child.stdout)[Symbol.asyncIterator]();
  return {
    async ask(...words) {
      child.stdin.write(`${words.join('\t')}\n`);
      const next = await answers.next();
      const answer = next.done ? 'error: it has exited' : next.value;
      if (answer.startsWith('error')) throw new Error(`Java, on "${words.join(' ')}": ${answer}`);
      return answer;
    },
    async stop() {
      child.stdin.end();
      await closed;
    },
  };
}
