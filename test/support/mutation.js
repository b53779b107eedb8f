// Seeded mutation testing. MILLRACE_FUZZ_SECONDS makes each test run for that long instead of for
// its fixed number of rounds, and MILLRACE_FUZZ_SEED picks the first seed.
const seconds = Number(process.env.MILLRACE_FUZZ_SECONDS ?? 0);
const firstSeed = Number(process.env.MILLRACE_FUZZ_SEED ?? 1);

const EDGE_BYTES = [0x00, 0x01, 0x0a, 0x0d, 0x20, 0x7f, 0x80, 0xff];

class Random {
  constructor(seed) {
    this.state = Math.imul(seed, 0x9e3779b1) || 1;
  }

  /** From 0 up to but not including `bound`, by xorshift. */
  below(bound) {
    this.state ^= this.state << 13;
    this.state ^= this.state >>> 17;
    this.state ^= this.state << 5;
    return Math.floor(((this.state >>> 0) / 2 ** 32) * bound);
  }

  pick(choices) {
    return choices[this.below(choices.length)];
  }

  /** A copy with up to three changes: bytes flipped, replaced, added, dropped or repeated. */
  mutate(original) {
    const bytes = [...original];
    for (let changes = this.below(4); changes > 0; changes--) {
      const at = this.below(bytes.length);
      this.pick([
        () => (bytes[at] ^= 1 << this.below(8)),
        () => (bytes[at] = this.pick(EDGE_BYTES)),
        () => bytes.splice(at, 0, this.below(256)),
        () => bytes.splice(at, 1 + this.below(4)),
        () => bytes.splice(at, 0, ...bytes.slice(at, at + this.below(40))),
        () => (bytes.length = at),
      ])();
    }
    return Buffer.from(bytes);
  }

  /** The bytes in pieces, as reads might bring them. */
  split(bytes) {
    const pieces = [];
    const longest = this.pick([2, 8, 64]);
    for (let at = 0; at < bytes.length;) {
      pieces.push(bytes.subarray(at, (at += 1 + this.below(longest))));
    }
    return pieces;
  }
}

/** Defines a test that calls `round(random)` with one seed after another. */
function fuzz(name, rounds, round) {
  const run = () => {
    const deadline = Date.now() + seconds * 1000;
    for (let count = 0; seconds > 0 ? Date.now() < deadline : count < rounds; count++) {
      try {
        round(new Random(firstSeed + count));
      } catch (error) {
        error.message = `With MILLRACE_FUZZ_SEED=${firstSeed + count}: ${error.message}`;
        throw error;
      }
    }
  };
  test(name, run, (seconds + 60) * 1000);
}

module.exports = { firstSeed, fuzz, Random, seconds };
