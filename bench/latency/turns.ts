// Round trips differ by less than the machine drifts in a second, so the servers take short turns.
import { randomInt } from 'node:crypto';
import { Contestant, type Load, type Timing } from '../sockets/race';
import { Program } from '../support/program';

const TURN_SECONDS = 0.05;
/** Not counted, since the other servers have had the caches. It comes on top of the turn. */
const LEAD_IN_SECONDS = 0.005;
/** Long enough for V8 to compile what a trickle of messages runs. */
const WARM_UP_TURNS = 40;

export interface Pace {
  readonly protocol: Load['protocol'];
  readonly flows: number;
  /** Messages a second, over all flows. */
  readonly rate: number;
}

function shuffled<T>(items: readonly T[]): T[] {
  const result: T[] = [];
  for (const item of items) result.splice(randomInt(result.length + 1), 0, item);
  return result;
}

/** Each server's round trips in microseconds, by name and round. Its flows stay open throughout. */
export async function takeTurns(
  servers: Record<string, string[]>,
  { protocol, flows, rate }: Pace,
  { rounds, seconds }: Timing,
): Promise<Record<string, number[][]>> {
  const started: AsyncDisposable[] = [];
  const running: { name: string; load: Program; rounds: number[][] }[] = [];
  const runRound = async (turns: number): Promise<void> => {
    for (const each of running) each.rounds.push([]);
    for (let turn = 0; turn < turns; turn++) {
      // What a server leaves its helper threads to do must not always fall on the same successor.
      for (const each of shuffled(running)) {
        const times = (await each.load.ask()).split(' ').map(Number);
        each.rounds.at(-1)!.push(...times.slice(LEAD_IN_SECONDS * rate));
      }
    }
  };
  try {
    for (const [name, command] of Object.entries(servers)) {
      const server = await Contestant.start(command);
      started.push(server);
      // More than once, since the first close makes V8 discard what it has compiled.
      for (let i = 0; i < 3; i++) await server.run({ mode: 'spin', protocol, shape: '1x1x64' }, 1);
      const paced: Load = { mode: 'paced', protocol, shape: `${flows}x${rate}x64` };
      const load = new Program(server.loadCommand(paced, LEAD_IN_SECONDS + TURN_SECONDS));
      started.push(load);
      running.push({ name, load, rounds: [] });
    }
    await runRound(WARM_UP_TURNS);
    for (let round = 0; round < rounds; round++) await runRound(Math.ceil(seconds / TURN_SECONDS));
    return Object.fromEntries(running.map((each) => [each.name, each.rounds.slice(1)]));
  } finally {
    for (const program of started.reverse()) await program[Symbol.asyncDispose]();
  }
}
