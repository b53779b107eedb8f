// Preloaded, it gives our module to every package that asks for dgram, and prints what they bind.
require('millrace/dgram/register');
const dgram = require('millrace/dgram');

require('node:diagnostics_channel').subscribe('udp.socket', ({ socket }) => {
  if (!(socket instanceof dgram.Socket)) return;
  socket.on('listening', () => console.log(`ours on port ${socket.address().port}`));
});
