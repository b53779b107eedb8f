const { subscribe, unsubscribe } = require('node:diagnostics_channel');
const { once } = require('node:events');
const { Bootstrap, DatagramChannel } = require('millrace');
const { closeAfterEach, connect, HOST, listen, nodeConnect } = require('../support/stream-peers');

const NAMES = ['bind', 'connect', 'close', 'error'].map((event) => `millrace:${event}`);
let events;

function note({ channel, error }, name) {
  const kind = channel.parent ? 'accepted' : channel.constructor.name;
  events.push(`${name.slice('millrace:'.length)} ${kind}${error ? ` ${error.code}` : ''}`);
}

describe('diagnostics_channel', () => {
  closeAfterEach();
  beforeEach(() => {
    events = [];
    for (const name of NAMES) subscribe(name, note);
  });
  afterEach(() => NAMES.forEach((name) => unsubscribe(name, note)));

  test('follows a connection that is reset, and publishes its error once', async () => {
    const forward = { exceptionCaught: (ctx, error) => ctx.fireExceptionCaught(error) };
    const { port, accepted } = await listen(
      ({ pipeline }) => pipeline.addLast(forward, { exceptionCaught() {} }).channel,
    );
    const socket = nodeConnect(port);
    const [channel] = await Promise.all([accepted, once(socket, 'connect')]);
    socket.resetAndDestroy();
    await channel.closeFuture;
    expect(events).toEqual([
      'bind ServerSocketChannel',
      'connect accepted',
      'error accepted ECONNRESET',
      'close accepted',
    ]);
  });

  test('follows a connect that succeeds, and one that is refused', async () => {
    const { port, accepted } = await listen((channel) => channel.parent);
    await connect(port);
    await (await accepted).close();
    await expect(connect(port)).rejects.toThrow(/ECONNREFUSED/);
    expect(events.filter((event) => event.includes(' SocketChannel'))).toEqual([
      'connect SocketChannel',
      'error SocketChannel ECONNREFUSED',
      'close SocketChannel',
    ]);
  });

  test('follows a datagram socket', async () => {
    const channel = await new Bootstrap({ channel: DatagramChannel }).bind({ host: HOST, port: 0 });
    await channel.connect(channel.localAddress);
    await channel.close();
    expect(events).toEqual(['bind', 'connect', 'close'].map((name) => `${name} DatagramChannel`));
  });
});
