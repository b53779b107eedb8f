const { inChild } = require('../../support/helpers');

test.each(['--import', '--require'])('%s gives every way of loading our module', async (flag) => {
  const main = async () => {
    const { once } = require('node:events');
    const ours = require('millrace/dgram');
    const imported = await import('node:dgram');
    const found = [require('dgram'), require('node:dgram'), imported, imported.default];
    const socket = imported.createSocket('udp4').bind(0, '127.0.0.1');
    await once(socket, 'listening');
    socket.send('hi', socket.address().port, '127.0.0.1');
    const [message] = await once(socket, 'message');
    socket.close();
    const isOurs = (each) => each.createSocket === ours.createSocket && each.Socket === ours.Socket;
    return [found.map(isOurs), String(message)];
  };
  const flags = [flag, 'millrace/dgram/register'];
  expect(await inChild(main, { flags })).toEqual([[true, true, true, true], 'hi']);
});

test('it reaches a module that has imported dgram already', async () => {
  const main = async () => {
    const imported = await import('node:dgram');
    require('millrace/dgram/register');
    return imported.createSocket === require('millrace/dgram').createSocket;
  };
  expect(await inChild(main)).toBe(true);
});
