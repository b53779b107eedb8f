/**
 * Comes last in a file that only re-exports. Re-exports compile to getters in a dictionary, which V8
 * cannot inline, so this turns them into plain properties. The folder must import none of its own
 * doors, or a value could be copied before it exists.
 */
export function openDoor(door: NodeJS.Module): void {
  door.exports = { ...(door.exports as object) };
}
