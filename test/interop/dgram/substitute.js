// Preloaded, it gives our module to every package that asks for dgram, and prints what they bind.
const Module = require('node:module');
const dgram = require('millrace/dgram');

const { require: original } = Module.prototype;
Module.prototype.require = function (name) {
  return name === 'dgram' ? dgram : original.call(this, name);
};

require('node:diagnostics_channel').subscribe('udp.socket', ({ socket }) => {
  if (!(socket instanceof dgram.Socket)) return;
  socket.on('listening', () => console.log(`ours on port ${socket.address().port}`));
});
