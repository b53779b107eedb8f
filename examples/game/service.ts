// Each thread loads this module. It moves its own players, and tells the players of every thread.
import {
  type DatagramPacket,
  type InetAddress,
  type InitializerContext,
  ServerClosingEvent,
  Topic,
  type UdpSessionChannel,
} from 'millrace';
import { isGoodCookie, makeCookie } from './cookie';
import { decode, encode, type Event, type Player, PLAYERS_PER_TICK } from './protocol';

export interface Settings {
  /** The key of the cookies. */
  readonly secret: Uint8Array;
}

const TICK = 50;
const FIELD_SIZE = 100;

const world = new Topic<Event>('world');
const players = new Set<Player>();
let ticker: NodeJS.Timeout;

export function setup(): void {
  ticker = setInterval(() => {
    const all = [...players];
    for (let i = 0; i < all.length; i += PLAYERS_PER_TICK) {
      world.publish({ type: 'tick', players: all.slice(i, i + PLAYERS_PER_TICK) });
    }
  }, TICK);
}

export function teardown(): void {
  clearInterval(ticker);
}

/** The answer is no longer than the request, so a forged sender cannot use us to amplify a flood. */
export function accept(
  { content, sender }: DatagramPacket<InetAddress>,
  { data: { secret } }: InitializerContext<Settings>,
): boolean | string {
  const command = decode(content);
  if (command.type !== 'join') return false;
  return isGoodCookie(secret, sender, command.cookie) || `cookie ${makeCookie(secret, sender)}`;
}

const onField = (position: number): number => Math.min(Math.max(position, 0), FIELD_SIZE - 1);

export default function initialize(session: UdpSessionChannel): void {
  let player: Player | undefined;
  session.closeFuture.addListener(() => player && players.delete(player));
  const peer = session
    .chain()
    .map({ decode, encode })
    .respond((command, { close }): Event | undefined => {
      if (command.type === 'join') {
        // A client whose welcome was lost joins again, and is the same player.
        players.add((player ??= { name: command.name, x: 0, y: 0 }));
        return { type: 'welcome', name: player.name };
      }
      if (command.type === 'move' && player !== undefined) {
        player.x = onField(player.x + command.dx);
        player.y = onField(player.y + command.dy);
      }
      if (command.type !== 'quit') return undefined;
      close();
      return { type: 'bye' };
    });
  // The next tick makes up for one that was skipped.
  world.subscribe(peer, { whenSlow: 'skip' });
  session.pipeline.addLast({
    userEventTriggered(ctx, event) {
      if (event instanceof ServerClosingEvent) peer.send({ type: 'bye' });
      ctx.fireUserEventTriggered(event);
    },
  });
}
