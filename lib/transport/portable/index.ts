// What this folder lends to the rest of the library. None of it is public by being here.
import { openDoor } from '../../common/door';

export { portable } from './backend';

openDoor(module);
