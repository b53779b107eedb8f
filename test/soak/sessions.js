// The soak's UDP sessions: a room behind cookies, and a relay to an echo.
// A datagram is text: a verb, a cookie, the sender's port, an offset, and the pattern at that offset.
const assert = require('node:assert/strict');
const { createSocket } = require('node:dgram');
const { once } = require('node:events');
const { setTimeout: sleep } = require('node:timers/promises');
const { bindUdp, bindUdpSessions, Bootstrap, DatagramChannel, Topic } = require('millrace');
const { track } = require('./census');
const { inTime, PATTERN } = require('./clients');
const { relayTo } = require('./relays');

const host = '127.0.0.1';
const LIMITS = { idleTimeout: 150, maxSessions: 8 };
/** More than fit in the table, so that some are refused until others have expired. */
const CROWD = 12;
const RESEND_AFTER = 50;

const sessionTopic = new Topic('soak sessions');
const cookieOf = (port) => (Math.imul(port, 2654435761) >>> 0).toString(36);
const textAt = (offset) => PATTERN.toString('hex', offset, offset + (offset % 600));

function accept({ content, sender }) {
  const cookie = cookieOf(sender.port);
  return content.toString().split(' ')[1] === cookie || `cookie ${cookie}`;
}

/** Echoes each datagram. It also publishes a "say", and ends the session behind a "bye". */
function room(session) {
  track('sessions', session);
  const reply = async (text, { peer }) => {
    if (text.startsWith('say')) sessionTopic.publish(`heard${text.slice(3)}`, { except: peer });
    if (text.startsWith('bye')) peer.end();
    await sleep(1);
    return text;
  };
  const chain = session.chain().map({ decode: (datagram) => datagram.toString() });
  sessionTopic.subscribe(chain.respond(reply));
}

async function startSessions() {
  const echo = await bindUdp({
    host,
    initializer: (channel) => channel.chain().respond(({ content }) => content),
  });
  const upstreams = new Bootstrap({ channel: DatagramChannel });
  const initializer = (session) => {
    track('sessions', session);
    return relayTo(session, echo.address, upstreams);
  };
  return {
    sessions: await bindUdpSessions({ host, ...LIMITS, accept, initializer: room }),
    sessionRelay: await bindUdpSessions({ host, ...LIMITS, initializer }),
    sessionEcho: echo,
  };
}

/** A sender that checks all that it gets. Datagrams can be lost, so `ask` repeats its own. */
async function openSender(address, tally) {
  const socket = createSocket('udp4');
  socket.bind(0, host).connect(address.port, host);
  await once(socket, 'connect');
  const { port } = socket.address();
  let cookie = 'none';
  let wasChallenged = false;
  let onEcho;

  socket.on('message', (datagram) => {
    const [verb, given, from, offset, text] = datagram.toString().split(' ');
    if (verb === 'cookie') {
      assert.equal((cookie = given), cookieOf(port), 'A cookie has gone to the wrong sender');
      wasChallenged = true;
      return void tally.cookies++;
    }
    assert.ok(text === textAt(Number(offset)), 'A datagram differs from what was sent');
    assert.equal(
      Number(from) === port,
      verb !== 'heard',
      'A datagram has reached the wrong sender',
    );
    if (verb === 'heard') return void tally.broadcasts++;
    assert.ok(wasChallenged || !('cookies' in tally), 'A session has begun without a cookie');
    onEcho(Number(offset));
  });

  async function ask(verb, offset) {
    const send = () => socket.send(`${verb} ${cookie} ${port} ${offset} ${textAt(offset)}`);
    const echoed = new Promise((resolve) => (onEcho = (at) => at === offset && resolve()));
    const timer = setInterval(send, RESEND_AFTER);
    send();
    await inTime('A session', echoed);
    clearInterval(timer);
    tally.echoes++;
  }

  /** Some visits end with a "bye", and the others in silence. */
  async function visit(random) {
    cookie = 'none';
    for (let left = 1 + random(8); left > 0; left--) {
      await ask(random(3) === 0 ? 'say' : 'echo', random(2 ** 20));
    }
    if (random(3) === 0) await ask('bye', random(2 ** 20));
  }
  return { visit, close: () => once(socket.close(), 'close') };
}

/** A crowd that arrives all at once, again and again. `counts` names what it must get. */
function sessionClient(...counts) {
  return async (address, random, signal) => {
    const tally = Object.fromEntries(counts.map((name) => [name, 0]));
    const open = () => openSender(address, tally);
    const crowd = await Promise.all(Array.from({ length: CROWD }, open));
    while (!signal.aborted) {
      await Promise.all(crowd.map((sender) => sender.visit(random)));
      await sleep(random(3 * LIMITS.idleTimeout), undefined, { signal }).catch(() => {});
    }
    await Promise.all(crowd.map((sender) => sender.close()));
    return tally;
  };
}

module.exports = { sessionClient, sessionTopic, startSessions };
