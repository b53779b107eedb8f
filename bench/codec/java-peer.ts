import { buildJava, NETTY } from '../support/peers';
import { Program } from '../support/program';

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
  const peer = new Program([java, ...flags, ...args]);
  return {
    async ask(...words) {
      const answer = await peer.ask(words.join('\t'));
      if (answer.startsWith('error')) throw new Error(`Java, on "${words.join(' ')}": ${answer}`);
      return answer;
    },
    stop: () => peer[Symbol.asyncDispose](),
  };
}
