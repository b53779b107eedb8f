// Each datagram is one line of text.
//
//   join NAME COOKIE   ->  cookie COOKIE, or welcome NAME if the cookie is right. Begin with 32 zeros.
//   move DX DY             One step, each from -1 to 1. `move 0 0` keeps a resting player in the game.
//   quit               ->  bye
//                      <-  tick NAME=X,Y ..., twenty times a second
import type { ByteBuf } from 'millrace';

export type Command =
  | { readonly type: 'join'; readonly name: string; readonly cookie: string }
  | { readonly type: 'move'; readonly dx: number; readonly dy: number }
  | { readonly type: 'quit' | 'unknown' };

export interface Player {
  readonly name: string;
  x: number;
  y: number;
}

export type Event =
  | { readonly type: 'welcome'; readonly name: string }
  | { readonly type: 'tick'; readonly players: readonly Player[] }
  | { readonly type: 'bye' };

/** A tick with this many players fits in a packet on any network. */
export const PLAYERS_PER_TICK = 40;

export function decode(datagram: ByteBuf): Command {
  const line = datagram.toString().trim();
  const join = /^join (\w{1,16}) ([0-9a-f]{32})$/.exec(line);
  if (join) return { type: 'join', name: join[1], cookie: join[2] };
  const move = /^move (-1|0|1) (-1|0|1)$/.exec(line);
  if (move) return { type: 'move', dx: Number(move[1]), dy: Number(move[2]) };
  return { type: line === 'quit' ? 'quit' : 'unknown' };
}

export function encode(event: Event): string {
  if (event.type === 'bye') return 'bye';
  if (event.type === 'welcome') return `welcome ${event.name}`;
  return `tick ${event.players.map(({ name, x, y }) => `${name}=${x},${y}`).join(' ')}`;
}
