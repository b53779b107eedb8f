// What this folder lends to those who handle messages. None of it is public by being here.
import { openDoor } from './door';

export { type BodyReader, discardBody, holdBody, isBody, type Pulled, readBody } from './bodies';

openDoor(module);
