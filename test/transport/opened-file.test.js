const fs = require('node:fs');
const { FileRegion } = require('millrace');
const { fileOf, openFiles, pathOf } = require('../handler/chunked-support');
const { thrownBy } = require('../support/helpers');
const { pair, readFrom } = require('../support/streams');

test('an opened region stands for its file until the close, and then for the path', async () => {
  const { channel, peer } = await pair();
  const file = fileOf('page', 'an old page');
  const { region, length, close } = new FileRegion(file, { start: 3 }).open();
  fs.renameSync(fileOf('next', 'no new text, but more'), file);
  await channel.writeAndFlush(region);
  expect([length, openFiles()]).toEqual([8, 1]);
  close();
  close();
  expect(openFiles()).toBe(0);
  await channel.writeAndFlush(region);
  expect(String(await readFrom(peer, 16))).toBe('old pagenew text');
});

test('a close during the write leaves the descriptor to that write', async () => {
  const { channel, peer } = await pair();
  const { region, close } = new FileRegion(fileOf('page', 'whole')).open();
  const written = channel.write(region);
  close();
  channel.flush();
  await written;
  expect([String(await readFrom(peer, 5)), openFiles()]).toEqual(['whole', 0]);
});

test('opening throws what a write would fail with, and keeps no descriptor', () => {
  const short = new FileRegion(fileOf('page', 'short'), { length: 6 });
  expect(thrownBy(() => short.open()).message).toMatch('shorter than the region');
  expect(thrownBy(() => new FileRegion(pathOf('none')).open()).code).toBe('ENOENT');
  expect(openFiles()).toBe(0);
});
