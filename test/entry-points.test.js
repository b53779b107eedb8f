// What the published files must keep, however the build joins the library's modules.
const millrace = require('millrace');
const { spawnNode } = require('./support/helpers');

test('classes and functions are named as they are exported', () => {
  const functions = Object.entries(millrace).filter(([, value]) => typeof value === 'function');
  expect(functions.length).toBeGreaterThan(100);
  expect(functions.filter(([key, { name }]) => key !== name).map(([key]) => key)).toEqual([]);
});

test('the exports are plain properties, and import gives the same values', async () => {
  const main = async () => {
    const [required, imported] = [require('millrace'), await import('millrace')];
    const isPlain = (key) => 'value' in Object.getOwnPropertyDescriptor(required, key);
    return Object.keys(required).filter((key) => isPlain(key) && required[key] === imported[key]);
  };
  expect((await spawnNode(main)).result).toEqual(Object.keys(millrace));
});

test('loading the package loads no other entry point, and neither TLS nor crypto', async () => {
  const main = async () => {
    const before = new Set(process.moduleLoadList);
    require('millrace');
    const added = process.moduleLoadList.filter((name) => !before.has(name));
    return {
      dgram: require.resolve('millrace/dgram') in require.cache,
      builtIn: added.filter((name) => /^NativeModule (tls|crypto)$/.test(name)),
    };
  };
  expect((await spawnNode(main)).result).toEqual({ dgram: false, builtIn: [] });
});

test('HTTP and WebSocket load only when they are asked for', async () => {
  const main = async () => {
    const loaded = () =>
      Object.keys(require.cache).filter((file) => /dist\/(http|websocket)/.test(file));
    const before = loaded();
    require('millrace/websocket');
    return [before, loaded().length > 0];
  };
  expect((await spawnNode(main)).result).toEqual([[], true]);
});
