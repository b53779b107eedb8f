// Counts objects that the collector has not taken. A leak of small ones hides in resident memory.
const alive = {};
const registry = new FinalizationRegistry((kind) => alive[kind]--);

function track(kind, object) {
  alive[kind] = (alive[kind] ?? 0) + 1;
  registry.register(object, kind);
}

module.exports = { alive, track };
